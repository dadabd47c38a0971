"""Reads a BOINC client's `time_stats_log`. The host is idle while the client may compute."""

import math
from collections.abc import Iterator

from idlecast.collector.traces.loads import number
from idlecast.collector.traces.rows import CHANGE, Event, Rows, TraceFile, rows_of_events
from idlecast.collector.traces.text import quoted
from idlecast.models.history import BUSY, IDLE, OFF, UNKNOWN

_STATES = {"power_on": IDLE, "proc_start": IDLE, "proc_stop": BUSY, "power_off": OFF}


def _events(file: TraceFile) -> Iterator[Event]:
    host, state = file.default_host, UNKNOWN
    alive_s, changed_s, line = 0.0, 0.0, 0
    for line, text in enumerate(file.lines(), 1):
        words = text.lower().split()
        if not words:
            continue
        if len(words) < 2 or not math.isfinite(time_s := number(words[0])):
            if alive_s and not words[0].startswith("#"):
                raise file.error(f"{quoted(text)} is not a time and an event; mend or remove it", line)
            file.omit("title lines and comments skipped", line)
            continue
        if words[1] == "power_off":
            # At each start the client writes one more, dated when it last saved its state.
            if state == OFF:
                continue
            if time_s < alive_s:
                time_s, words[0] = alive_s, f"{alive_s:.3f}"
        if words[1] in _STATES:
            state, changed_s = _STATES[words[1]], time_s
            yield line, host, words[0], CHANGE, state
        alive_s = time_s
    if alive_s > changed_s > 0:
        yield line, host, f"{alive_s:.3f}", CHANGE, state


def read_boinc(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _events(file))
