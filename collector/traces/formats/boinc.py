"""A BOINC client's `time_stats_log`. The host is idle while the client may compute."""

import math
from collections.abc import Iterator

from idlecast.collector.traces.formats.contract import TraceFormat, has_line
from idlecast.collector.traces.loads import parse_number
from idlecast.collector.traces.rows import STATE_CHANGE, EventTuple, batch_events
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.trace_file import TraceFile
from idlecast.models.history import BUSY, IDLE, OFF, UNKNOWN

_STATE_AFTER_EVENT = {"power_on": IDLE, "proc_start": IDLE, "proc_stop": BUSY, "power_off": OFF}


def _events(file: TraceFile) -> Iterator[EventTuple]:
    host = file.default_host
    state = UNKNOWN
    last_seen_s = 0.0
    last_change_s = 0.0
    line = 0
    for line, text in enumerate(file.lines(), 1):
        words = text.lower().split()
        if not words:
            continue
        time_text = words[0]
        time_s = parse_number(time_text)
        if len(words) < 2 or not math.isfinite(time_s):
            if last_seen_s and not time_text.startswith("#"):
                raise file.error(f"{quoted(text)} is not a time and an event; fix or remove it", line)
            file.warn("title lines and comments skipped", line)
            continue
        event = words[1]
        if event == "power_off":
            # At each start the client writes one more, dated when it last saved its state.
            if state == OFF:
                continue
            if time_s < last_seen_s:
                time_s = last_seen_s
                time_text = f"{last_seen_s:.3f}"
        if event in _STATE_AFTER_EVENT:
            state = _STATE_AFTER_EVENT[event]
            last_change_s = time_s
            yield line, host, time_text, STATE_CHANGE, state
        last_seen_s = time_s
    # Other events show that the last state went on.
    if last_seen_s > last_change_s > 0:
        yield line, host, f"{last_seen_s:.3f}", STATE_CHANGE, state


BOINC = TraceFormat(
    name="boinc",
    detection_order=250,
    detect=has_line(r"\s*[\d.,]+\s+(power_on|power_off|proc_start|proc_stop)\s*$"),
    read=lambda file: batch_events(file, _events(file)),
)
