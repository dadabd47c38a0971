"""Reads any CSV or TSV of state changes, intervals or load samples, the canonical one included."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from idlecast.collector.traces.batch import Batch
from idlecast.collector.traces.canonical import host_of_cell
from idlecast.collector.traces.columns import Layout, find_layout, plain
from idlecast.collector.traces.loads import Scale, numbers
from idlecast.collector.traces.options import DateOrder
from idlecast.collector.traces.rows import (
    CHANGE,
    END,
    SAMPLE,
    START,
    Rows,
    TraceFile,
    make_rows,
    order_problem,
    time_problem,
)
from idlecast.collector.traces.state_words import NO_STATE, StateWords, flag_words
from idlecast.collector.traces.table import Table, filled
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import LAST_MS, LOCAL, Habits, Times, number_habit, order_clues, parse_times
from idlecast.models.history import IDLE, OFF, STATE_NAMES, UNKNOWN, Bools, Floats

Problem = tuple[Bools, Callable[[int], str]]
_PERFMON = re.compile(r"\(PDH-[CT]SV [\d.]+\).*\((-?\d{1,3})\)", re.IGNORECASE)
_NUMBER_NOTES = {
    "seconds": "the times are too small to be dates, so they are taken as seconds from 1970-01-01",
    "days": "the times are taken as a spreadsheet's day numbers",
}


class TableReader:
    """Works on whole columns. Only rows that fail a check are looked at one by one."""

    def __init__(self, file: TraceFile, table: Table, layout: Layout, own_words: Mapping[str, int] = {}) -> None:
        self._file, self._table, self._layout, self._roles = file, table, layout, layout.roles
        state_name = table.header[layout.roles["state"]] if table.header and "state" in layout.roles else ""
        self._words = StateWords(file, own_words, flag_words(state_name))
        self._scale = Scale(file, layout.load_unit)
        self._needed = max([*layout.roles.values(), *layout.load_weights]) + 1
        self._header = [plain(name) for name in table.header]
        self.only_host = file.default_host
        self.habits = file.habits._replace(numbers=number_habit(self._time_cells(Batch.of_rows(table.sample, []))))

    def _time_cells(self, batch: Batch, role: str = "time") -> list[str]:
        cells = batch.column(self._roles[role])
        if "date" in self._roles and role == "time":
            dates = batch.column(self._roles["date"])
            return [f"{date.strip()} {cell.strip()}" for date, cell in zip(dates, cells, strict=True)]
        return cells

    def hosts(self, batch: Batch) -> list[str]:
        if "host" not in self._roles:
            return [self.only_host] * len(batch)
        cells = batch.column(self._roles["host"])
        names = {cell: host_of_cell(cell.strip()) for cell in set(cells)}
        return list(map(names.__getitem__, cells))

    def _date_order(self, cell: str, line: int) -> DateOrder:
        """At the first date like 01/02/2024, looks through the file for one that shows which part is the day."""
        for batch in self._table.batches():
            for role in sorted(self._roles.keys() & {"time", "end"}):
                if order := order_clues(self._time_cells(batch, role)).order:
                    return order
        raise self._file.error(order_problem(cell), line)

    def _times(self, batch: Batch, role: str, problems: list[Problem]) -> Times:
        cells = self._time_cells(batch, role)
        times = parse_times(cells, self.habits)
        if not times.valid.all() and not self.habits.date_order and (row := order_clues(cells).row) is not None:
            self.habits = self.habits._replace(date_order=self._date_order(cells[row], batch.lines[row]))
            times = parse_times(cells, self.habits)
        problems.append((~times.valid, lambda row: time_problem(cells[row], self.habits)))
        return times

    def _ends(self, batch: Batch, starts: Times, problems: list[Problem]) -> Times:
        if "end" in self._roles:
            return self._times(batch, "end", problems)
        cells = batch.column(self._roles["duration"])
        lengths_ms = np.clip(numbers(cells), -1, LAST_MS) * 1000
        valid = (lengths_ms >= 0) & (starts.ms + lengths_ms < LAST_MS)
        problems.append((~valid, lambda row: f"{quoted(cells[row])} is not a duration; write it in seconds"))
        return starts._replace(ms=starts.ms + np.where(valid, lengths_ms, 0).astype(np.int64))

    def _loads(self, batch: Batch, problems: list[Problem]) -> Floats:
        loads = np.full(len(batch), float(self._layout.load_constant))
        for column, weight in self._layout.load_weights.items():
            values = numbers(cells := batch.column(column))
            problems.append((np.isinf(values), _not_a_number(cells)))
            loads += weight * np.clip(values, -1e300, 1e300)
        problems.append((self._scale.is_wrong(loads), lambda row: self._scale.problem(loads[row])))
        return loads

    def _states(self, batch: Batch, problems: list[Problem]) -> Floats:
        if "state" not in self._roles:
            return np.full(len(batch), float(self._words.given("interval", IDLE)))
        cells = batch.column(self._roles["state"])
        codes = self._words.codes(cells)
        problems.append((codes == NO_STATE, lambda row: self._words.problem(cells[row])))
        return codes.astype(np.float64)

    def _misshapen(self, batch: Batch) -> Problem:
        width, lengths = self._table.width, batch.lengths
        wrong = lengths < self._needed
        for row in np.flatnonzero(lengths > width).tolist():
            wrong[row] = filled(batch.row(row)[width:]) > 0
        return wrong, lambda row: f"the row has {lengths[row]} cells where the others have {width}; mend or remove it"

    def _sound_rows(self, batch: Batch, hosts: list[str], problems: list[Problem]) -> Bools:
        failed = np.any([wrong for wrong, _ in problems], axis=0)
        reported = set()
        for row in np.flatnonzero(failed).tolist():
            cells, line = batch.row(row), int(batch.lines[row])
            if not filled(cells):
                continue
            if cells[0].lstrip().startswith("#") or [plain(cell) for cell in cells] == self._header:
                self._file.omit("comments and repeated headers skipped", line)
            elif hosts[row] not in reported:
                reported.add(hosts[row])
                self._file.reject(hosts[row], line, next(explain(row) for wrong, explain in problems if wrong[row]))
        sound: Bools = ~failed
        return sound

    def _rows(self, batch: Batch) -> Rows:
        problems = [self._misshapen(batch)]
        hosts, times = self.hosts(batch), self._times(batch, "time", problems)
        if not all(hosts):
            problems.append((np.array([not host for host in hosts]), lambda row: "the host is empty; fill it in"))
        is_load = bool(self._layout.load_weights)
        values = self._loads(batch, problems) if is_load else self._states(batch, problems)
        ends = self._ends(batch, times, problems) if self._roles.keys() & {"end", "duration"} else None
        kept = self._sound_rows(batch, hosts, problems)
        if (empty := kept & np.isnan(values)).any():
            self._file.omit("rows without a load skipped", batch.lines[empty][0], int(empty.sum()))
            kept &= ~empty
        records = make_rows(hosts, batch.lines, times, SAMPLE if is_load else CHANGE, values).records.compress(kept)
        if is_load:
            records["value"] = self._scale.accepted(records["value"], records["line"])
        kept_hosts = hosts if kept.all() else list(compress(hosts, kept.tolist()))
        if ends is None:
            return Rows(kept_hosts, records)
        records["kind"] = START
        closing = make_rows(hosts, batch.lines, ends, END, self._gap()).records.compress(kept)
        return Rows([host for host in kept_hosts for _ in range(2)], np.stack([records, closing], 1).ravel())

    def _gap(self) -> int:
        return self._words.given("gap", UNKNOWN if "state" in self._roles else OFF)

    def __iter__(self) -> Iterator[Rows]:
        self._file.omit("title lines skipped", min(self._table.titles, default=0), len(self._table.titles))
        if self.habits.numbers in _NUMBER_NOTES:
            self._file.note(_NUMBER_NOTES[self.habits.numbers])
        if not self._layout.load_weights and "state" not in self._roles:
            meanings = f"interval={STATE_NAMES[self._words.given('interval', IDLE)]}, gap={STATE_NAMES[self._gap()]}"
            self._file.note(f"no column holds states, so {meanings}; change that with --state")
        yield from map(self._rows, self._table.batches())
        self._words.finish()
        self._scale.finish()


def _not_a_number(cells: Sequence[str]) -> Callable[[int], str]:
    return lambda row: f"{quoted(cells[row].strip())} is not a load; write it like 12.5, or leave it empty"


def read_delimited(file: TraceFile) -> Iterator[Rows]:
    table = Table(file)
    if not table.sample:
        raise file.error("no rows of a trace were found; CSV needs rows like host,time,state, or give --format")
    reader = TableReader(file, table, layout := find_layout(file, table))
    perfmon = next(filter(None, map(_PERFMON.match, table.header)), None)
    if not perfmon:
        yield from reader
        return
    # Windows' performance log: the month comes first, the header holds minutes behind UTC, a counter's path its host.
    reader.habits = Habits(file.options.date_order or "mdy")
    if path := re.match(r"\\\\([^\\]+)", table.header[next(iter(layout.load_weights), 0)]):
        reader.only_host = path[1]
    for rows in reader:
        local = (rows.records["offset_s"] == LOCAL) & (file.options.timezone is None)
        rows.records["ms"][local] += int(perfmon[1]) * 60_000
        rows.records["offset_s"][local] = -int(perfmon[1]) * 60
        yield rows
