"""The output of `last -x -F`. It shows uptime only, so a running host is idle."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from idlecast.collector.traces.formats.contract import TraceFormat, has_line
from idlecast.collector.traces.rows import STATE_CHANGE, TraceEvent, batch_events
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import explain_bad_time, parse_times
from idlecast.collector.traces.trace_file import TraceFile
from idlecast.models.history import IDLE, OFF, UNKNOWN

_BOOT_OR_SHUTDOWN = re.compile(r"\s*(?:(?P<boot>reboot\s+system boot)|shutdown\s+system down)", re.IGNORECASE)
_LOGIN = r"\S+\s+(pts/|tty)\S+\s.*\d\d:\d\d"
_FOOTER = r"wtmp\S* begins"
_TIME = re.compile(r"[A-Za-z]{3}\s+\d\d?\s+\d\d:\d\d:\d\d\s+\d{4}|\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:?\d\d")
# Entries with the same time sort in this order.
_SHUTDOWN, _BOOT, _ACTIVITY = range(3)


class _WtmpEntry(NamedTuple):
    """Evidence that the host went down, came up or was running. Entries sort by time."""

    time_ms: int
    kind: int
    line: int
    time: str


def _times_in_line(file: TraceFile, line: int, text: str) -> list[tuple[int, str]]:
    """Each with the kind of entry that it stands for."""
    times = [" ".join(time.split()) for time in _TIME.findall(text)]
    if system_event := _BOOT_OR_SHUTDOWN.match(text):
        if not times:
            raise file.error(f"{quoted(text)} has no year; run `last -x -F`", line)
        kinds = (_BOOT, _SHUTDOWN) if system_event["boot"] else (_SHUTDOWN,)
        return list(zip(kinds, times, strict=False))
    if not times or " begins " in text.lower():
        return []
    # The end of a session or a run level is often only the next boot's time.
    return [(_ACTIVITY, times[0])]


def _entries(file: TraceFile) -> Iterator[_WtmpEntry]:
    found: list[tuple[int, int, str]] = []
    for line, text in enumerate(file.lines(), 1):
        found += [(kind, line, time) for kind, time in _times_in_line(file, line, text)]
    parsed = parse_times([time for _, _, time in found], file.time_conventions)
    for time_ms, valid, (kind, line, time) in zip(parsed.times_ms.tolist(), parsed.valid, found, strict=True):
        if not valid:
            raise file.error(explain_bad_time(time, file.time_conventions), line)
        yield _WtmpEntry(time_ms, kind, line, time)


def _events(file: TraceFile) -> Iterator[TraceEvent]:
    def change(entry: _WtmpEntry, state: int) -> TraceEvent:
        return TraceEvent(entry.line, file.default_host, entry.time, STATE_CHANGE, state)

    last_seen_up: _WtmpEntry | None = None  # None while the host is down
    for entry in sorted(_entries(file)):
        if entry.kind == _BOOT and (last_seen_up is None or last_seen_up.time_ms < entry.time_ms):
            if last_seen_up:
                file.warn("boots after a crash, with the time since the last record taken as unknown", entry.line)
                yield change(last_seen_up, UNKNOWN)
            yield change(entry, IDLE)
            last_seen_up = entry
        elif entry.kind == _SHUTDOWN and last_seen_up:
            yield change(entry, OFF)
            last_seen_up = None
        elif last_seen_up:
            last_seen_up = entry
    if last_seen_up and last_seen_up.kind == _ACTIVITY:
        yield change(last_seen_up, IDLE)


LAST = TraceFormat(
    name="last",
    detection_order=400,
    detect=has_line(f"{_BOOT_OR_SHUTDOWN.pattern}|{_LOGIN}|{_FOOTER}"),
    read=lambda file: batch_events(file, _events(file)),
)
