"""The output of `journalctl --list-boots`. It shows uptime only, so a running host is idle."""

import re
from collections.abc import Iterator

from idlecast.collector.traces.formats.contract import TraceFormat, has_line
from idlecast.collector.traces.rows import INTERVAL_END, INTERVAL_START, TraceEvent, batch_events
from idlecast.collector.traces.trace_file import TraceFile
from idlecast.models.history import IDLE, OFF

_BOOT_INDEX_AND_ID = re.compile(r"\s*-?\d+\s+[0-9a-f]{32}\s", re.IGNORECASE)
_TIME = re.compile(r"\d{4}-\d\d-\d\d\s+\d\d:\d\d:\d\d(?: (?:[A-Z]{3,5}\b|[+-]\d\d(?:\d\d)?\b))?")


def _events(file: TraceFile) -> Iterator[TraceEvent]:
    for line, text in enumerate(file.lines(), 1):
        times = _TIME.findall(text)
        if len(times) == 2:
            first_entry, last_entry = times
            yield TraceEvent(line, file.default_host, first_entry, INTERVAL_START, IDLE)
            yield TraceEvent(line, file.default_host, last_entry, INTERVAL_END, OFF)
        elif _BOOT_INDEX_AND_ID.match(text):
            raise file.error("a boot needs the times of its first and last entry; run journalctl with --no-pager", line)
        elif text.strip() and "boot id" not in text.lower():
            file.warn("lines that list no boot skipped", line)


JOURNALCTL = TraceFormat(
    name="journalctl",
    detection_order=450,
    detect=has_line(_BOOT_INDEX_AND_ID.pattern),
    read=lambda file: batch_events(file, _events(file)),
)
