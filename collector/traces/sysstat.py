"""Reads the CPU section of `sar -u` and `sadf -d`. It passes over other sections and single CPUs."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from idlecast.collector.traces.loads import HIGHEST_PERCENT, LOWEST_PERCENT, owner_load_weights
from idlecast.collector.traces.rows import SAMPLE, Event, Rows, TraceFile, order_problem, rows_of_events, time_problem
from idlecast.collector.traces.table import Table, split_rows
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import order_clues, parse_times
from idlecast.models.history import DAY, HOUR

BANNER = re.compile(r"\s*Linux\s+\S+\s+\((.+?)\)\s+(\d\S+)", re.IGNORECASE)
_CLOCK = re.compile(r"(\d\d?)[:.](\d\d)[:.](\d\d)([ap]m)?")


class _Section:
    """A CPU section, given the names of its columns."""

    def __init__(self, file: TraceFile, names: list[str]) -> None:
        self._file, self.names = file, names
        self._free = list((owner_load_weights(names) or (0, {}))[1])

    def owner_load(self, line: int, cells: list[str]) -> float:
        load = 100.0 if self._free and len(cells) >= len(self.names) else math.nan
        try:
            for column in self._free:
                load -= float(cells[column].replace(",", "."))
        except (ValueError, IndexError):
            load = math.nan
        if not LOWEST_PERCENT <= load <= HIGHEST_PERCENT:
            raise self._file.error(f"{quoted(' '.join(cells))} lacks the percentages of its header; mend it", line)
        return 0.0 if load < 0 else 100.0 if load > 100 else load


@lru_cache(DAY)
def _time_of_day(text: str) -> tuple[int, str] | None:
    """In seconds, and on the 24-hour clock."""
    if not (clock := _CLOCK.fullmatch(text)):
        return None
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    return hour * HOUR + int(clock[2]) * 60 + int(clock[3]), f"{hour:02}:{clock[2]}:{clock[3]}"


def _report_day(file: TraceFile, line: int, date: str) -> str:
    clues = order_clues([date])
    if clues.row is not None and not (file.options.date_order or clues.order):
        # In the C locale sar prints 01/02/24 with the month first. With a whole year, the locale could be any.
        if not re.fullmatch(r"\d\d/\d\d/\d\d", date):
            raise file.error(order_problem(date), line)
        file.note("took the month to come first in its dates, as sar does by default; else give --date-order dmy")
    habits = file.habits._replace(date_order=file.options.date_order or clues.order or "mdy")
    day = parse_times([date], habits)
    if not day.valid[0]:
        raise file.error(time_problem(date, habits), line)
    return str(np.datetime64(int(day.ms[0]) // 1000 // DAY, "D"))


def _sar_samples(file: TraceFile) -> Iterator[Event]:
    host, day, latest_s = "", None, 0
    cpu: _Section | None = None
    in_cpu = False
    for line, text in enumerate(file.lines(), 1):
        cells = text.lower().split()
        if len(cells) < 3:
            continue
        if cells[0] == "linux" and (banner := BANNER.match(text)):
            host, day, cpu = banner[1], _report_day(file, line, banner[2]), None
        if not (clock := _time_of_day(cells.pop(0) + (cells.pop(0) if cells[0] in ("am", "pm") else ""))):
            continue
        if cells[0] == "all" and cpu and in_cpu:
            if day is None:
                raise file.error("no line like `Linux 6.1 (host) 2024-01-31` above gives the date; restore it", line)
            # Falling back an hour is daylight saving; falling further is midnight.
            if clock[0] < latest_s - 2 * HOUR:
                day = str(np.datetime64(day) + 1)
            latest_s = clock[0]
            yield line, host, f"{day}T{clock[1]}", SAMPLE, cpu.owner_load(line, cells)
        elif cells[0] not in ("linux", "com") and not cells[0][0].isdigit() and not cells[-1][0].isdigit():
            if cpu is None and cells[0] == "cpu" and "%idle" in cells:
                cpu, latest_s = _Section(file, cells), clock[0]
            in_cpu = cpu is not None and cells == cpu.names


def read_sar(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _sar_samples(file))


def _sadf_samples(file: TraceFile) -> Iterator[Event]:
    delimiter = Table(file).delimiter
    cpu: _Section | None = None
    for line, text in enumerate(file.lines(), 1):
        cells = next(split_rows([text], delimiter)) if '"' in text else text.split(delimiter)
        # A restart and a comment have an interval of -1.
        if len(cells) < 4 or (interval := cells[1].strip().lower()) in ("-1", ""):
            continue
        if interval == "interval":
            names = [cell.strip().lower() for cell in cells if cell.strip()]
            cpu = _Section(file, names) if names[3:4] == ["cpu"] and "%idle" in names else None
        elif cpu and not cells[3].strip().isdecimal():
            yield line, cells[0].strip() or file.default_host, cells[2], SAMPLE, cpu.owner_load(line, cells)


def read_sadf(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _sadf_samples(file))
