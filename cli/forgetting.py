"""Erasing a host wherever it is kept: the agent's folder, the broker and the collector."""

import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click
from msgspec.structs import replace

from idlecast.agent.identity import IDENTITY_FILE
from idlecast.agent.publish_targets import PublishTarget, read_targets, write_targets
from idlecast.agent.report import REPORT_FILE
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.schema import DATABASE_FILE, ERASED_FILE, ERASED_NAME
from idlecast.cli.access import broker_access, with_address, with_proxy
from idlecast.collector.broker.embedded import borrowed_broker, read_state
from idlecast.collector.broker.enrolment import outside_broker
from idlecast.collector.roster import editing_roster, read_roster, roster_path
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.export_and_erasure import forget_host
from idlecast.protocol.retained import clear_retained
from idlecast.protocol.topics import check_id
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.folders import Locked, exclusive
from idlecast.runtime.open_files import retry_while_open
from idlecast.runtime.system import USE_ADMINISTRATOR
from idlecast.runtime.tombstones import record

CONFIRM_WITHIN_S = 15

local_option = click.option("--local", is_flag=True, help="Erase here only, and give up on any copies elsewhere.")


def confirm_erasure(what: str, yes: bool) -> None:
    if not yes and not sys.stdin.isatty():
        raise InputError(f"this erases all data of {what} for good; add --yes to go ahead")
    if not yes:
        click.confirm(f"Erase all data of {what} for good?", abort=True)


def forget_other_host(settings: CollectorSettings, host: str) -> None:
    host = check_id("host", read_roster(roster_path(settings.data_dir, settings.fleet)).resolve(host))
    if not any(settings.data_dir.glob(f"collector-{settings.fleet}.*")):  # its database alone may be lost
        raise Failure(f"{settings.data_dir} holds no collector data for fleet {settings.fleet}; give --data-dir")
    erased = forget_host(settings, host)
    click.echo(f"Erased host {host} from the collector." if erased else f"The collector held nothing of host {host}.")
    if settings.broker:
        clear_retained(broker_access(settings), settings.fleet, host, forget=True, standing=True)
    elif read_state(settings.data_dir) and not outside_broker(settings.data_dir, None):
        with borrowed_broker(settings.data_dir) as access:
            clear_retained(access, settings.fleet, host, forget=True, standing=True)
    else:
        raise Failure("its retained topics are still on the broker; run this again with --broker")
    with editing_roster(settings.data_dir, settings.fleet) as roster:  # last, so that a failure can be repeated by name
        roster.entries.pop(host, None)
    click.echo("Cleared its retained topics. If its agent still runs, it will send its history again: revoke it.")


def _forget_at(settings: AgentSettings, target: PublishTarget) -> None:
    if target.access is None:
        forget_host(CollectorSettings(data_dir=settings.data_dir, fleet=target.fleet), target.host)
        if read_state(settings.data_dir):
            with borrowed_broker(settings.data_dir) as access:
                clear_retained(access, target.fleet, target.host, forget=True, standing=True)
    else:
        access = with_proxy(target.access, settings) if target.access.tls else target.access
        if not clear_retained(access, target.fleet, target.host, forget=True, confirm_within_s=CONFIRM_WITHIN_S):
            raise Failure(f"broker {access.url} cleared its retained topics, but no collector answered")
    click.echo(f"The collector of fleet {target.fleet} has erased host {target.host}, and its topics are cleared.")


def _moved_to_wss(old: PublishTarget, new: PublishTarget) -> bool:
    """Whether these are one login at one broker, which a web-only network reaches only at the new address."""
    if not (old.access and new.access and old.access.password and new.access.websocket) or old.access.websocket:
        return False
    same_login = (old.access.username, old.access.password) == (new.access.username, new.access.password)
    return same_login and (old.host, old.fleet) == (new.host, new.fleet)


def _erase_history(folder: Path) -> None:
    for path in (*folder.glob(f"{DATABASE_FILE}*"), folder / REPORT_FILE):
        retry_while_open(partial(path.unlink, missing_ok=True))
    record(folder / ERASED_FILE, [ERASED_NAME])  # afterwards, so that a full disk cannot stop the erasure


def forget_this_host(settings: AgentSettings, *, local: bool = False, moved_to: str | None = None) -> None:
    """A target stays on the list until it has confirmed, so that a request which failed can be repeated.

    `moved_to` is a new address for the latest broker.
    """
    folder = settings.data_dir
    if not any((folder / name).exists() for name in (IDENTITY_FILE, DATABASE_FILE)):
        raise Failure(f"no agent has run in {folder}; give --data-dir, or {USE_ADMINISTRATOR} for the system service")
    with ExitStack() as stack:
        try:
            stack.enter_context(exclusive(folder, "agent"))
        except Locked:
            raise Locked(
                f"the agent is still running in {folder}, so nothing was erased; stop it first, or remove a service "
                "and its data with `idlecast uninstall --purge`"
            ) from None
        targets = read_targets(folder)
        if moved_to and targets and targets[-1].access:
            targets[-1] = replace(targets[-1], access=with_address(targets[-1].access, moved_to))
        _erase_history(folder)
        click.echo("Erased this host's history and forecasts here.")
        failed: dict[PublishTarget, Failure] = {}
        for target in targets:
            try:
                if local and target.access:
                    click.echo(f"Left alone: host {target.host} of fleet {target.fleet} at {target.access.url}.")
                else:
                    _forget_at(settings, target)
            except Failure as error:
                failed[target] = error
        done = [target for target in targets if target not in failed]
        failed = {old: error for old, error in failed.items() if not any(_moved_to_wss(old, new) for new in done)}
        write_targets(folder, list(failed))
    if failed:
        left = "; ".join(f"host {x.host} of fleet {x.fleet} ({str(e).partition(';')[0]})" for x, e in failed.items())
        raise Failure(
            f"not erased: {left}. Try again, or add --local and ask the operator to run `idlecast forget HOST`"
        )
