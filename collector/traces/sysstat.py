"""Reads the CPU section of `sar -u` and `sadf -d`. It passes over other sections and single CPUs."""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta

from idlecast.collector.traces.columns import plain
from idlecast.collector.traces.loads import HIGHEST_PERCENT, LOWEST_PERCENT, number, owner_load_weights
from idlecast.collector.traces.rows import SAMPLE, Event, Rows, TraceFile, rows_of_events, time_problem
from idlecast.collector.traces.table import Table, filled
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import order_clues, parse_times
from idlecast.models.history import DAY, HOUR

BANNER = re.compile(r"\s*Linux\s+\S+\s+\((.+?)\)\s+(\d\S+)", re.IGNORECASE)
_CLOCK = re.compile(r"\s*(\d\d?)[:.](\d\d)[:.](\d\d)(?:\s*([AP])M)?\s+(.*)", re.IGNORECASE)


def _owner_load(file: TraceFile, line: int, names: list[str], cells: list[str]) -> float:
    constant, weights = owner_load_weights(names) or (math.nan, {})
    load = math.nan
    if len(cells) >= len(names):
        load = constant + sum(weight * number(cells[column]) for column, weight in weights.items())
    if not LOWEST_PERCENT <= load <= HIGHEST_PERCENT:
        raise file.error(
            f"{quoted(' '.join(cells))} does not give the percentages that its header names; mend it", line
        )
    return min(max(load, 0), 100)


def _report_day(file: TraceFile, line: int, date: str) -> datetime:
    clues = order_clues([date])
    if clues.row is not None and not (file.options.date_order or clues.order):
        # In the C locale sar prints 01/02/24 with the month first. With a whole year, the locale could be any.
        if not re.fullmatch(r"\d\d/\d\d/\d\d", date):
            mend = "say which with --date-order dmy or mdy"
            raise file.error(f"{quoted(date)} may begin with the day or the month; {mend}", line)
        file.note("took the month to come first in its dates, as sar does by default; else give --date-order dmy")
    habits = file.habits._replace(date_order=file.options.date_order or clues.order or "mdy")
    day = parse_times([date], habits)
    if not day.valid[0]:
        raise file.error(time_problem(date, habits), line)
    return datetime(1970, 1, 1) + timedelta(milliseconds=int(day.ms[0]))


def _sar_samples(file: TraceFile) -> Iterator[Event]:
    host, day, latest_s = "", None, None
    names: list[str] = []
    section: list[str] = []
    for line, text in enumerate(file.lines(), 1):
        if banner := BANNER.match(text):
            host, day, latest_s, names = banner[1], _report_day(file, line, banner[2]), None, []
        if not (clock := _CLOCK.match(text)) or not (cells := clock[5].lower().split()) or "restart" in cells:
            continue
        hour = int(clock[1]) % 12 + 12 * (clock[4].upper() == "P") if clock[4] else int(clock[1])
        of_day_s = hour * HOUR + int(clock[2]) * 60 + int(clock[3])
        if not any(cell[0].isdigit() for cell in cells) and cells[0] != "all":
            section = cells
            if not names and cells[0] == "cpu" and "%idle" in cells:
                names, latest_s = cells, of_day_s
        elif names and section == names and not cells[0].isdecimal():
            if day is None:
                raise file.error("no line like `Linux 6.1 (host) 2024-01-31` above gives the date; restore it", line)
            # Falling back an hour is daylight saving; falling further is midnight.
            if latest_s is not None and of_day_s < latest_s - 2 * HOUR:
                day += timedelta(seconds=DAY)
            latest_s = of_day_s
            time = (day + timedelta(seconds=of_day_s)).isoformat()
            yield Event(line, host, time, SAMPLE, _owner_load(file, line, names, cells))


def read_sar(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _sar_samples(file))


def _sadf_samples(file: TraceFile) -> Iterator[Event]:
    names: list[str] = []
    for batch in Table(file).batches(from_line=1):
        for line, row in zip(batch.lines.tolist(), batch.rows, strict=True):
            cells = [cell.strip() for cell in row]
            if filled(cells) < 2 or cells[1] == "-1":  # a restart or a comment has no interval
                continue
            if plain(cells[0]) == "hostname" and plain(cells[1]) == "interval":
                names = [cell.lower() for cell in cells if cell]
            elif names[3:4] == ["cpu"] and "%idle" in names and not "".join(cells[3:4]).isdecimal():
                load = _owner_load(file, line, names, cells)
                yield Event(line, cells[0] or file.default_host, cells[2], SAMPLE, load)


def read_sadf(file: TraceFile) -> Iterator[Rows]:
    return rows_of_events(file, _sadf_samples(file))
