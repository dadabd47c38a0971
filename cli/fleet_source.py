"""Where a coordinator's command reads the fleet: a collector over HTTP, or the broker itself."""

import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from idlecast.cli.access import broker_access, fleet_of, join_option, read_token
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import collector_settings
from idlecast.client import Fleet
from idlecast.client.remote_collector import RemoteCollector
from idlecast.collector.web.address_file import advertised_url
from idlecast.collector.web.http_token import TOKEN_FILE, http_token
from idlecast.protocol.access import Token
from idlecast.runtime.errors import Failure, InputError

FleetSource = Fleet | RemoteCollector
_OPTIONS = (
    click.option(
        "--collector", metavar="URL", help="Ask this collector, with the token of --join or IDLECAST_HTTP_TOKEN."
    ),
    click.option("--broker", metavar="URL", help="Read the forecasts from this broker, with no collector."),
    join_option,
    click.option("--fleet", help="The fleet to read from the broker."),
    data_dir_option,
    config_option,
)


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
    return _local_collector(settings.data_dir)


def source_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command `open_source`, to call once its own arguments are checked. A `Fleet` is not yet connected."""

    @wraps(command)
    def with_source(**arguments: Any) -> None:
        flags = [arguments.pop(name) for name in ("collector", "broker", "join", "fleet", "data_dir", "config")]
        command(open_source=lambda: _source(*flags), **arguments)

    decorated: Callable[..., None] = with_source
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
