"""`idlecast name`, `hold` and `release`."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from idlecast.cli.access import broker_access, broker_option, fleet_option
from idlecast.cli.folder_owner import continue_as_owner
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import collector_settings
from idlecast.collector.broker.logins import read_logins
from idlecast.collector.roster import Roster, editing_roster
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.export_and_erasure import is_stored, stored_record
from idlecast.collector.web.address_file import advertised_url
from idlecast.fleet.names import check_tags
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import encode
from idlecast.protocol.retained import TIMEOUT_S
from idlecast.protocol.standing import Standing
from idlecast.protocol.topics import STANDING, Topic, check_id
from idlecast.runtime.errors import Failure, InputError


def _collector_options(command: Callable[..., None]) -> Callable[..., None]:
    return broker_option(fleet_option(data_dir_option(config_option(command))))


def _settings(config: Path | None, flags: dict[str, Any]) -> CollectorSettings:
    settings = collector_settings(config, own=False, **flags)
    continue_as_owner(settings.data_dir)
    has_logins = any(login.fleet == settings.fleet for login in read_logins(settings.data_dir).users.values())
    if not has_logins and not any(settings.data_dir.glob(f"collector-{settings.fleet}.*")):
        raise Failure(f"{settings.data_dir} holds no collector data for fleet {settings.fleet}; give --data-dir")
    return settings


def _is_known(settings: CollectorSettings, roster: Roster, host: str) -> bool:
    login = read_logins(settings.data_dir).users.get(host)
    is_enrolled = login is not None and (login.role, login.fleet) == ("host", settings.fleet)
    return is_enrolled or host in roster.entries or is_stored(settings, host)


def _known_host(settings: CollectorSettings, roster: Roster, name_or_id: str) -> str:
    host = roster.resolve(name_or_id)
    if not _is_known(settings, roster, host):
        raise InputError(
            f"fleet {settings.fleet} has no host with the name or id {name_or_id[:80]!r}; a label is neither. "
            "Look in `idlecast enroll --list` or on the dashboard"
        )
    return host


def _tell_subscribers(settings: CollectorSettings, roster: Roster, host: str) -> None:
    """A running collector publishes the change. Without one, only a broker that is not embedded has subscribers."""
    if advertised_url(settings.data_dir):
        return
    if not settings.broker:
        click.echo("No collector is running here. Subscribers learn of this when it starts.", err=True)
        return
    entry = roster.entry(host)
    standing = Standing(
        host=host, name=entry.name, tags=entry.tags, held=entry.held, record=stored_record(settings, host)
    )
    topic = str(Topic(settings.fleet, host, STANDING))
    try:
        with closing(Connection(broker_access(settings))) as connection:
            connection.start_or_fail(TIMEOUT_S)
            if not connection.deliver(topic, encode(standing), retain=True, timeout_s=TIMEOUT_S):
                raise Failure(f"broker {settings.broker} did not take it")
    except Failure as error:
        click.echo(f"Saved, but subscribers learn of it only when the collector starts ({error}).", err=True)


def _set_hold(settings: CollectorSettings, name_or_id: str, held: bool) -> None:
    with editing_roster(settings.data_dir, settings.fleet) as roster:
        host = _known_host(settings, roster, name_or_id)
        was_held = roster.entry(host).held
        if was_held != held:
            roster.change(host, held=held)
    if held:
        click.echo(f"Host {name_or_id} is held: it is off offer until `idlecast release {name_or_id}`.")
    else:
        click.echo(f"Released host {name_or_id}." if was_held else f"Host {name_or_id} was not held.")
    _tell_subscribers(settings, roster, host)


@click.command()
@click.argument("host")
@_collector_options
def hold(host: str, config: Path | None, **flags: object) -> None:
    """Take HOST, a name or an id, off offer until it is released. Run it on the collector's machine."""
    _set_hold(_settings(config, flags), host, True)


@click.command()
@click.argument("host")
@_collector_options
def release(host: str, config: Path | None, **flags: object) -> None:
    """End the hold on HOST, a name or an id. Run it on the collector's machine."""
    _set_hold(_settings(config, flags), host, False)


@click.command()
@click.argument("host")
@click.argument("new_name", metavar="[NAME]", required=False)
@click.option("--tag", "tags", metavar="TAG", multiple=True, help="Replace its tags with these; may be repeated.")
@click.option("--clear", is_flag=True, help="First remove its name and tags.")
@click.option("--unseen", is_flag=True, help="HOST is the id of a host that has yet to join, by another broker.")
@_collector_options
def name(
    host: str,
    new_name: str | None,
    tags: tuple[str, ...],
    clear: bool,
    unseen: bool,
    config: Path | None,
    **flags: object,
) -> None:
    """Give a name or tags to HOST, an id or its present name. Run it on the collector's machine."""
    if new_name is None and not tags and not clear:
        raise InputError("give a NAME, --tag or --clear")
    settings = _settings(config, flags)
    with editing_roster(settings.data_dir, settings.fleet) as roster:
        host = check_id("host", host) if unseen else _known_host(settings, roster, host)
        if new_name and new_name.lower() != host and _is_known(settings, roster, new_name.lower()):
            raise InputError(f"{new_name} is the id of another host; choose another name")
        if clear or new_name is not None:
            roster.set_name(host, new_name)
        if clear or tags:
            roster.change(host, tags=check_tags(tags))
    entry = roster.entry(host)
    click.echo(f"Host {host}: name {entry.name or 'none'}; tags {', '.join(entry.tags) or 'none'}.")
    _tell_subscribers(settings, roster, host)
