"""Where a coordinator's command reads the fleet: a collector over HTTP, or the broker itself."""

import os
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import click

from idlecast.cli.access import broker_access, fleet_of, join_option, read_token
from idlecast.cli.folder_owner import as_owner
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import collector_settings
from idlecast.client import Fleet
from idlecast.client.remote_collector import RemoteCollector
from idlecast.collector.web.address_file import advertised_url
from idlecast.collector.web.http_token import TOKEN_FILE, http_token
from idlecast.protocol.access import Token
from idlecast.runtime.errors import Failure, InputError

FleetSource = Fleet | RemoteCollector
_Command = Callable[..., None]
_COLLECTOR_OPTION = click.option(
    "--collector", metavar="URL", help="Ask this collector, with the token of --join or IDLECAST_HTTP_TOKEN."
)
_BROKER_OPTIONS = (
    click.option("--broker", metavar="URL", help="Read the forecasts from this broker, with no collector."),
    join_option,
    click.option("--fleet", help="The fleet to read from the broker."),
    data_dir_option,
    config_option,
)
_BROKER_FLAGS = ("broker", "join", "fleet", "data_dir", "config")


def _local_collector(data_dir: Path) -> RemoteCollector:
    url = advertised_url(data_dir)
    if url is None:
        raise Failure(f"no collector is running in {data_dir}; start `idlecast up`, or give --collector or --broker")
    return RemoteCollector(url, http_token(data_dir) if (data_dir / TOKEN_FILE).exists() else None)


def _source(
    collector: str | None,
    broker: str | None,
    join: str | None,
    fleet: str | None,
    data_dir: Path | None,
    config: Path | None,
) -> FleetSource:
    if broker and collector:
        raise InputError("give --collector or --broker, not both")
    token = read_token(join)
    settings = collector_settings(config, data_dir=data_dir, broker=broker, fleet=fleet)
    if not collector and (token or broker):
        login = Token(broker_access(settings, token), fleet or fleet_of(settings, token), token.host if token else None)
        return Fleet(login, keepalive_s=settings.keepalive_s)
    if fleet:
        raise InputError("a collector serves one fleet; give --fleet only with --broker or --join")
    if collector:
        secret = token.http_token if token else os.environ.get("IDLECAST_HTTP_TOKEN", "").strip()
        return RemoteCollector(collector, secret)
    with as_owner(settings.data_dir):
        return _local_collector(settings.data_dir)


def _broker_source(broker: str | None, join: str | None, *others: Any) -> FleetSource:
    if not (broker or join):
        raise InputError("give --join with a coordinator's token from `idlecast enroll`, or --broker URL")
    return _source(None, broker, join, *others)


def _with_options(command: _Command, options: Sequence[Callable[[_Command], _Command]]) -> _Command:
    for option in reversed(options):
        command = option(command)
    return command


def source_options(command: _Command) -> _Command:
    """Gives the command `open_source`, to call once its own arguments are checked. A `Fleet` is not yet connected."""

    @wraps(command)
    def with_source(**arguments: Any) -> None:
        flags = [arguments.pop(name) for name in ("collector", *_BROKER_FLAGS)]
        command(open_source=lambda: _source(*flags), **arguments)

    return _with_options(with_source, (_COLLECTOR_OPTION, *_BROKER_OPTIONS))


def broker_options(command: _Command) -> _Command:
    """As `source_options`, with `open_fleet`, for a command that needs the broker itself."""

    @wraps(command)
    def with_fleet(**arguments: Any) -> None:
        flags = [arguments.pop(name) for name in _BROKER_FLAGS]
        command(open_fleet=lambda: _broker_source(*flags), **arguments)

    return _with_options(with_fleet, _BROKER_OPTIONS)
