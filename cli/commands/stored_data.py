"""`idlecast import`, `export` and `forget`."""

import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import msgspec
import psutil

from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.importing import import_history
from idlecast.agent.storage.schema import DATABASE_FILE
from idlecast.agent.storage.store import AgentStore
from idlecast.cli.access import broker_option, fleet_option
from idlecast.cli.folder_owner import continue_as_owner
from idlecast.cli.forgetting import confirm_erasure, forget_other_host, forget_this_host, local_option
from idlecast.cli.importing.awake_time import apply_idle_rule
from idlecast.cli.importing.sources import PastTrace, read_file, read_system
from idlecast.cli.importing.summary import describe
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import agent_settings, collector_settings, warn
from idlecast.cli.trace_options import print_note, trace_options
from idlecast.collector.storage.export_and_erasure import export_records
from idlecast.collector.storage.schema import database_path
from idlecast.collector.traces.options import ReadOptions
from idlecast.models.history import BUSY, DAY, IDLE, OFF, History
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.folders import prepare_folder


def _with_rule_flags(settings: AgentSettings) -> AgentSettings:
    """The agent's own idle rule, as far as no flag says otherwise."""
    flags = click.get_current_context().params
    settings = msgspec.structs.replace(settings, policy=flags["trace_policy"] or settings.policy)
    if (busy_percent := flags["trace_busy_above"]) is not None:
        settings = msgspec.structs.replace(settings, busy_above_percent=busy_percent, idle_below_percent=None)
    return settings


def _cpu_count() -> float:
    flags = click.get_current_context().params
    return flags["trace_host_cpus"] or flags["trace_cores"] or psutil.cpu_count() or 1


def _until_now(past: PastTrace, history_days: int) -> History:
    history = past.history
    now_s = int(time.time())
    if history.born_s >= now_s:
        fix = "check its times, --timezone and this machine's clock"
        raise InputError(f"{past.name} lies wholly in the future; {fix}")
    if history.end_s > now_s:
        print_note(f"the last {format_duration(history.end_s - now_s)} lie in the future and are left out")
        history = history.until(now_s)
    if history.end_s - history.born_s > history_days * DAY:
        print_note(f"only the last {history_days} days are kept (history_days)")
    if now_s - history.end_s > 90 * DAY:
        print_note(f"it ends {format_duration(now_s - history.end_s)} ago, and forecasts rest on the last year at most")
    return history


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@click.option("--from-system", is_flag=True, help="Read this machine's own log of boots and sleep, instead of FILE.")
@click.option("--dry-run", is_flag=True, help="Print what was understood, and store nothing.")
@click.option("--host", metavar="ID", help="This machine's name in the file, if it holds several.")
@click.option("--replace", "afresh", is_flag=True, help="Drop all earlier imports first.")
@data_dir_option
@config_option
@trace_options
def import_(
    file: Path | None,
    from_system: bool,
    dry_run: bool,
    host: str | None,
    afresh: bool,
    data_dir: Path | None,
    config: Path | None,
    read_options: ReadOptions,
) -> None:
    """Give this host's agent its past, from FILE or from the system's own log.

    What the agent has observed wins, and nothing imported is shared.
    """
    if from_system == (file is not None):
        raise InputError("give either a FILE or --from-system, which reads this machine's own log")
    settings = agent_settings(config, data_dir=data_dir)
    resolved = ResolvedSettings.of(_with_rule_flags(settings))
    read_options = replace(read_options, idle_rule=resolved.rule.on_cpus(_cpu_count()))
    past = read_file(file, read_options, host) if file else read_system(read_options, host)
    past = apply_idle_rule(past, resolved.rule_settings)
    history = _until_now(past, settings.history_days)
    click.echo(describe(history, past.remarks))

    known_s = int(history.spells(IDLE, BUSY, OFF).lengths_s.sum())
    nothing_known = "Nothing was stored, since no time has a known state."
    if dry_run:
        click.echo("Nothing was stored (--dry-run).")
    elif past.is_power_log and not known_s:
        click.echo(nothing_known)
    else:
        continue_as_owner(settings.data_dir)
        with closing(AgentStore(prepare_folder(settings.data_dir))) as store:
            changed = import_history(store, history, settings.history_days, afresh=afresh)
        unchanged = "Nothing new; --replace overrides earlier imports." if known_s else nothing_known
        click.echo(f"Imported {format_duration(known_s)} of history." if changed else unchanged)


@click.command()
@click.argument("host", required=False)
@click.option("--collector", "of_collector", is_flag=True, help="All that the collector holds of every host.")
@fleet_option
@data_dir_option
@config_option
def export(host: str | None, of_collector: bool, config: Path | None, **flags: Any) -> None:
    """Print, as JSON lines, all that this host's agent stores or, with HOST, all that the collector holds of it."""
    served = collector_settings(config, own=False, **flags)
    folder = agent_settings(config, own=False, **flags).data_dir
    only_collector = database_path(served).exists() and not (folder / DATABASE_FILE).exists()
    if host or of_collector or only_collector:
        if not database_path(served).exists():
            raise Failure(f"{served.data_dir} holds no collector data for fleet {served.fleet}; give --data-dir")
        continue_as_owner(served.data_dir)
        if not _print_lines(export_records(served, host)) and host:
            raise InputError(f"the collector holds nothing of host {host!r}; check the id and --fleet")
    else:
        continue_as_owner(folder)
        with closing(AgentStore.existing(folder)) as store:
            records = list(store.export())  # ends the read, in case the output is closed early, as by `head`
        _print_lines(records)


def _print_lines(records: Iterable[object]) -> int:
    count = 0
    for record in records:
        click.echo(msgspec.json.encode(record))
        count += 1
    return count


@click.command()
@click.argument("host", required=False)
@click.option("--yes", is_flag=True, help="Do not ask first.")
@local_option
@broker_option
@fleet_option
@data_dir_option
@config_option
def forget(host: str | None, yes: bool, local: bool, broker: str | None, config: Path | None, **flags: Any) -> None:
    """Erase this host's data here, on the broker and at the collector; stop its agent first.

    With HOST, on the collector's machine: erase all that the collector and the broker hold of that host.
    """
    confirm_erasure(f"host {host}" if host else "this host", yes)
    if host:
        served = collector_settings(config, own=False, on_mistake=warn, broker=broker, **flags)
        continue_as_owner(served.data_dir)
        forget_other_host(served, host)
    else:
        settings = agent_settings(config, own=False, on_mistake=warn, **flags)
        continue_as_owner(settings.data_dir)
        forget_this_host(settings, local=local, moved_to=broker)
