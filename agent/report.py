"""What the agent leaves in its folder for `status`, `check` and `doctor` to read."""

from pathlib import Path

import msgspec
import psutil

from idlecast.protocol.messages import Forecast, StatusName
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import write_private

REPORT_FILE = "status.json"
STALE_AFTER_S = 900
CLONE_ADVICE = "another machine uses this host's identity; on the copy, run `idlecast reset-identity`"


class Link(msgspec.Struct, frozen=True, kw_only=True):
    """The way to the collector. `waiting` counts the records that it lacks, once it has said."""

    broker: str
    connected: bool
    problem: str | None
    acknowledged_at: int | None
    unanswered: bool
    waiting: int | None
    shares_history: bool
    clock_offset_s: int
    cloned: bool


class Report(msgspec.Struct, frozen=True, kw_only=True):
    host: str
    fleet: str
    status: StatusName
    state: str
    reason: str
    measures: str
    paused_until: float | None
    connection: Link
    problems: tuple[str, ...]
    forecast: Forecast | None
    pid: int
    written_at: int


def write_report(folder: Path, report: Report) -> None:
    write_private(folder / REPORT_FILE, msgspec.json.encode(report), durable=False, group_readable=True)


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.AccessDenied)


def read_report(folder: Path, now_s: float) -> Report:
    """The latest report. That of an agent which has stopped or died offers nothing: its state is unknown."""
    try:
        report = msgspec.json.decode((folder / REPORT_FILE).read_bytes(), type=Report)
    except (FileNotFoundError, NotADirectoryError, msgspec.DecodeError):
        raise Failure(
            f"no agent has reported in {folder}; start `idlecast agent`, give --data-dir, or use sudo"
        ) from None
    status: StatusName
    if report.status == "stopped":
        status, reason = "stopped", "the agent is stopped"
    elif not _is_running(report.pid):
        status, reason = "lost", "the agent ended without saying goodbye"
    elif now_s - report.written_at > STALE_AFTER_S:
        status, reason = "lost", "the agent has stopped reporting; is the disk full?"
    else:
        return report
    link = msgspec.structs.replace(report.connection, connected=False, problem=None, unanswered=False)
    return msgspec.structs.replace(
        report, status=status, state="unknown", reason=reason, connection=link, forecast=None
    )
