"""`idlecast doctor`."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Literal

import click
from msgspec.structs import replace

from idlecast.agent.identity import read_identity
from idlecast.agent.reasons import describe_rule
from idlecast.agent.report import CLONE_ADVICE, StatusReport, read_report
from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.sensors.suite import GUEST_WORK, Sensors
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.store import AgentStore
from idlecast.agent.tracker import EARLIEST_PLAUSIBLE_S
from idlecast.cli.access import broker_access, broker_option
from idlecast.cli.folder_owner import as_owner
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import SYSTEM_DATA_DIRS, agent_settings, default_settings_file, unknown_variables
from idlecast.cli.status_views import NO_ACK_ADVICE, clock_words
from idlecast.protocol.connection import Connection
from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import why_unwritable
from idlecast.runtime.system import LOG_FILE
from idlecast.services.contract import ServiceTarget
from idlecast.services.managers import service_manager

CONNECT_WITHIN_S = 10
Finding = tuple[Literal["ok", "fix"], str]


def _report(settings: AgentSettings) -> StatusReport | None:
    with suppress(Failure), as_owner(settings.data_dir):
        return read_report(settings.data_dir, time.time())
    return None


def _settings(settings: AgentSettings) -> Iterator[Finding]:
    resolved = ResolvedSettings.of(settings)
    rule = describe_rule(resolved.rule_settings, Sensors(settings, resolved.quiet).presence)
    yield "ok", f"policy {settings.policy}; data in {settings.data_dir}. {rule}"


def _agent(settings: AgentSettings) -> Iterator[Finding]:
    report = read_report(settings.data_dir, time.time())
    if report.status in ("stopped", "lost"):
        raise Failure(f"{report.reason}; start it with `idlecast agent`, or with `idlecast install` for good")
    yield "ok", f"{report.status} as host {report.host}"
    for problem in report.problems:
        yield "fix", problem
    if report.connection.shares_history and not settings.share_history:
        yield "fix", "it still shares history; if that lasts, it was started with other settings, so restart it"


def _log(settings: AgentSettings) -> Iterator[Finding]:
    """An agent in the foreground logs to its terminal, and has no line here."""
    folder = settings.data_dir
    if folder == SYSTEM_DATA_DIRS["agent"]:
        target = ServiceTarget("agent", False, folder, default_settings_file("agent", folder))
        yield "ok", f"the service logs to {service_manager(target).log_location()}"
    elif (folder / LOG_FILE).exists():
        yield "ok", f"the service logs to {folder / LOG_FILE}"


def _store(settings: AgentSettings) -> Iterator[Finding]:
    if settings.data_dir.is_dir() and (problem := why_unwritable(settings.data_dir)):
        raise Failure(problem)
    with closing(AgentStore.existing(settings.data_dir)) as store:
        (verdict,) = store.db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise Failure(f"{store.path} is corrupt; restart the agent, which sets it aside")
        yield "ok", f"records stored: {store.last_number() - store.oldest_number() + 1}"


def _clock(settings: AgentSettings) -> Iterator[Finding]:
    report = _report(settings)
    reading = time.strftime("%Y-%m-%d %H:%M %Z")
    if time.time() < EARLIEST_PLAUSIBLE_S:
        raise Failure(f"it reads {reading}; set it, and turn on time synchronisation")
    if report and report.connection.clock_offset_s:
        raise Failure(clock_words(report.connection.clock_offset_s))
    compared = report and report.connection.acknowledged_at
    yield "ok", f"{reading}, {'in step with the collector' if compared else 'not yet compared with the collector'}"


def _sensors(settings: AgentSettings) -> Iterator[Finding]:
    sensors = Sensors(settings, ResolvedSettings.of(settings).quiet)
    sensors.read()
    time.sleep(0.5)
    sensors.read()
    if shares := sensors.shares:
        load = f"owner load {shares.owner_percent:.0f}% of {sensors.scope}"
        taken_off = f"{shares.guest_percent:.0f}% guest and {shares.niced_percent:.0f}% niced work"
        yield "ok", f"{load}, after taking off {taken_off}; {sensors.cores:g} usable cores"
    # A running agent has its own user and sandbox, so what it can see is for its report to say, above.
    report = _report(settings)
    reported = report.problems if report and report.status in ("online", "paused") else None
    for name, problem in sensors.problems.items():
        if reported is None or (name == GUEST_WORK and problem not in reported):
            yield "fix", problem
    for group in sensors.guests.absent_cgroups():
        yield "fix", f"there is no cgroup {group!r} at present; check guest_cgroups against /sys/fs/cgroup"


def _broker(settings: AgentSettings) -> Iterator[Finding]:
    report = _report(settings)
    identity = read_identity(settings.data_dir)
    if report and report.connection.connected and not settings.broker:
        yield "ok", f"the agent is logged in to {report.connection.broker}"
        return
    if report and not settings.broker:
        settings = replace(settings, broker=report.connection.broker)
    access = broker_access(settings, identity.token, identity.host) if identity else broker_access(settings)
    with closing(Connection(access)) as connection:
        connection.start_or_fail(CONNECT_WITHIN_S)
    yield "ok", f"{access.url} accepts the login"


def _collector(settings: AgentSettings) -> Iterator[Finding]:
    report = _report(settings)
    if report is None or not report.connection.connected:
        raise Failure("its answers show only while the agent is connected; fix the above first")
    if report.connection.cloned:
        raise Failure(CLONE_ADVICE)
    if report.connection.unanswered or report.connection.acknowledged_at is None:
        raise Failure(NO_ACK_ADVICE)
    yield "ok", "it acknowledges this host"


_CHECKS: tuple[Callable[[AgentSettings], Iterator[Finding]], ...]
_CHECKS = (_settings, _agent, _log, _store, _clock, _sensors, _broker, _collector)
_CHECKS_IN_THE_FOLDER = (_agent, _store, _broker)


def _show(subject: str, finding: Finding) -> None:
    verdict, words = finding
    mark = click.style(f"{verdict:<6}", fg="green" if verdict == "ok" else "red")
    click.echo(f"{mark}{subject:<11}{words}")


@click.command()
@broker_option
@data_dir_option
@config_option
def doctor(config: Path | None, **flags: object) -> None:
    """Check the settings, store, clock, sensors, broker, login and acknowledgements, and say what to fix."""
    mistakes = unknown_variables()
    settings = agent_settings(config, own=False, on_mistake=mistakes.append, **flags)
    for mistake in mistakes:
        _show("settings", ("fix", mistake))
    healthy = not mistakes
    for check in _CHECKS:
        try:
            with as_owner(settings.data_dir) if check in _CHECKS_IN_THE_FOLDER else nullcontext():
                findings = list(check(settings))
        except sqlite3.Error as error:
            findings = [("fix", f"the database cannot be used {explain_error(error)}")]
        except (Failure, OSError) as error:
            findings = [("fix", str(error))]
        for finding in findings:
            healthy &= finding[0] == "ok"
            _show(check.__name__.removeprefix("_"), finding)
    raise SystemExit(not healthy)
