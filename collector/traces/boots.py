"""Reads lists of boots: `last -x -F` and `journalctl --list-boots`. They show uptime only, so awake is idle."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from idlecast.collector.traces.rows import CHANGE, END, START, Event, Rows, TraceFile, rows_of_events, time_problem
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import parse_times
from idlecast.models.history import IDLE, OFF, UNKNOWN

LAST_BOOT = re.compile(r"\s*(reboot\s+system boot|shutdown\s+system down)", re.IGNORECASE)
JOURNAL_BOOT = re.compile(r"\s*-?\d+\s+[0-9a-f]{32}\s", re.IGNORECASE)
_LAST_TIME = re.compile(r"[A-Za-z]{3}\s+\d\d?\s+\d\d:\d\d:\d\d\s+\d{4}|\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:?\d\d")
_JOURNAL_TIME = re.compile(r"\d{4}-\d\d-\d\d\s+\d\d:\d\d:\d\d(?: (?:[A-Z]{3,5}\b|[+-]\d\d(?:\d\d)?\b))?")
_DOWN, _BOOT, _ALIVE = range(3)


class _Sign(NamedTuple):
    """Something that shows the host going down, coming up or running. Signs sort by time."""

    ms: int
    what: int
    line: int
    time: str


def _signs(file: TraceFile) -> Iterator[_Sign]:
    found: list[tuple[int, int, str]] = []
    for line, text in enumerate(file.lines(), 1):
        times = [" ".join(time.split()) for time in _LAST_TIME.findall(text)]
        system = LAST_BOOT.match(text)
        if system and not times:
            raise file.error(f"{quoted(text)} has no year; run `last -x -F`", line)
        if system and system[1].lower().startswith("reboot"):
            found += [(what, line, time) for what, time in zip((_BOOT, _DOWN), times, strict=False)]
        elif system:
            found.append((_DOWN, line, times[0]))
        elif " begins " not in text.lower():
            # The end of a session or a run level is often only the next boot's time.
            found += [(_ALIVE, line, time) for time in times[:1]]
    parsed = parse_times([time for _, _, time in found], file.habits)
    for ms, valid, (what, line, time) in zip(parsed.ms.tolist(), parsed.valid, found, strict=True):
        if not valid:
            raise file.error(time_problem(time, file.habits), line)
        yield _Sign(ms, what, line, time)


def _last_events(file: TraceFile) -> Iterator[Event]:
    host = file.default_host
    running: _Sign | None = None
    for sign in sorted(_signs(file)):
        if sign.what == _BOOT and (running is None or running.ms < sign.ms):
            if running:
                file.omit("boots after a crash, with the time since the last record taken as unknown", sign.line)
                yield running.line, host, running.time, CHANGE, UNKNOWN
            yield sign.line, host, sign.time, CHANGE, IDLE
            running = sign
        elif sign.what == _DOWN and running:
            yield sign.line, host, sign.time, CHANGE, OFF
            running = None
        elif running:
            running = sign
    if running and running.what == _ALIVE:
        yield running.line, host, running.time, CHANGE, IDLE


def read_last(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _last_events(file))


def _journal_events(file: TraceFile) -> Iterator[Event]:
    host = file.default_host
    for line, text in enumerate(file.lines(), 1):
        times = _JOURNAL_TIME.findall(text)
        if len(times) == 2:
            yield line, host, times[0], START, IDLE
            yield line, host, times[1], END, OFF
        elif JOURNAL_BOOT.match(text):
            raise file.error("a boot needs the times of its first and last entry; run journalctl with --no-pager", line)
        elif text.strip() and "boot id" not in text.lower():
            file.omit("lines that list no boot skipped", line)


def read_journalctl(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _journal_events(file))
