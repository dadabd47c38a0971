"""Erasing a host wherever it is kept: the agent's folder, the broker and the collector."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click
from msgspec.structs import replace

from idlecast.agent.identity import Identity, read_identity
from idlecast.agent.report import REPORT_FILE, read_report
from idlecast.agent.schema import DATABASE_FILE
from idlecast.agent.settings import AgentSettings
from idlecast.cli.access import broker_access, fleet_of
from idlecast.collector.broker.embedded import STATE_FILE, borrowed_broker
from idlecast.collector.broker.settings import ServerSettings
from idlecast.collector.schema import database_path
from idlecast.collector.stored import forget_host
from idlecast.protocol.access import Access
from idlecast.protocol.retained import clear_retained
from idlecast.protocol.topics import check_id
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.folders import exclusive
from idlecast.runtime.settings import CommonSettings

CONFIRM_WITHIN_S = 15


def confirm_erasure(what: str, yes: bool) -> None:
    if not yes and not sys.stdin.isatty():
        raise InputError(f"this erases all data of {what} for good; add --yes to go ahead")
    if not yes:
        click.confirm(f"Erase all data of {what} for good?", abort=True)


@contextmanager
def _reachable_broker(settings: CommonSettings, identity: Identity | None) -> Iterator[Access]:
    """A stopped embedded broker still holds retained messages on disk, so it is started for the occasion."""
    if settings.broker or (identity and identity.token) or not (settings.data_dir / STATE_FILE).exists():
        yield broker_access(settings, identity.token, identity.host) if identity else broker_access(settings)
        return
    with borrowed_broker(settings.data_dir) as access:
        yield access


def forget_other_host(settings: ServerSettings, host: str) -> None:
    check_id("host", host)
    if not database_path(settings).exists():
        raise Failure(f"{settings.data_dir} holds no collector data for fleet {settings.fleet}; give --data-dir")
    erased = forget_host(settings, host)
    click.echo(f"Erased host {host} from the collector." if erased else f"The collector held nothing of host {host}.")
    with _reachable_broker(settings, None) as access:
        clear_retained(access, settings.fleet, host, forget=True)
    click.echo("Cleared its retained topics. If its agent still runs, it will send its history again: revoke it.")


def forget_this_host(settings: AgentSettings, served: ServerSettings) -> None:
    """The id and the login stay, so that a request which did not get through can be repeated."""
    folder = settings.data_dir
    identity = read_identity(folder)
    if identity is None and not (folder / DATABASE_FILE).exists():
        raise Failure(f"no agent has run in {folder}; give --data-dir, or use sudo for the system service")
    with exclusive(folder, "agent"):
        shares_collector = (folder / STATE_FILE).exists()
        with suppress(Failure):
            report = read_report(folder, time.time())
            last_broker = None if shares_collector else report.connection.broker
            settings = replace(settings, broker=settings.broker or last_broker, fleet=report.fleet)
        for path in (*folder.glob(f"{DATABASE_FILE}*"), folder / REPORT_FILE):
            path.unlink(missing_ok=True)
        click.echo("Erased this host's history and forecasts here.")
        if identity is None:
            return
        fleet = fleet_of(settings, identity.token)
        # `up` keeps a collector in this folder, with a database for each fleet that it has served.
        own_fleets = {database.stem.removeprefix("collector-") for database in folder.glob("collector-*.db")}
        for own_fleet in own_fleets:
            forget_host(replace(served, data_dir=folder, fleet=own_fleet), identity.host)
        local = shares_collector and not (identity.token or settings.broker)
        try:
            with _reachable_broker(settings, identity) as access:
                wait_s = 0 if local else CONFIRM_WITHIN_S
                confirmed = clear_retained(access, fleet, identity.host, forget=True, confirm_within_s=wait_s)
                for own_fleet in own_fleets - {fleet} if local else ():
                    clear_retained(access, own_fleet, identity.host, forget=True)
        except Failure as error:
            again = f"idlecast forget --broker {settings.broker}" if settings.broker else "idlecast forget"
            raise Failure(f"{error}. The broker and the collector keep their copies until `{again}` works") from None
        click.echo("Cleared its retained topics.")
        if not (confirmed or local):
            raise Failure(f"no collector confirmed erasing host {identity.host}; run this again when one is up")
        click.echo("The collector has erased its copy.")
