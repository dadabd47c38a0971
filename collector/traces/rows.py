"""What every reader yields, and the file that it reads from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.spill import Records
from idlecast.collector.traces.text import TextFile, quoted
from idlecast.collector.traces.times import Habits, Times, order_clues, parse_times
from idlecast.runtime.errors import InputError

BATCH_ROWS = 8192
HEAD_LINES = 300
_ENDINGS = {"gz", "bz2", "xz", "csv", "tsv", "tab", "txt", "log", "dat", "json", "swf", "gwf", "time_stats_log"}

# A change and a start carry a state's code, and a sample a percentage. An end directly follows its start, and
# carries the state that holds until the next interval.
CHANGE, SAMPLE, START, END = range(4)
ROW = np.dtype([("ms", "i8"), ("value", "f8"), ("offset_s", "i4"), ("line", "u4"), ("file", "u4"), ("kind", "u4")])


class Rows(NamedTuple):
    hosts: Sequence[str]
    records: Records


def make_rows(hosts: Sequence[str], lines: ArrayLike, times: Times, kinds: ArrayLike, values: ArrayLike) -> Rows:
    records = np.zeros(len(hosts), ROW)
    records["ms"], records["offset_s"] = times.ms, times.offsets_s
    records["line"], records["kind"], records["value"] = lines, kinds, values
    return Rows(hosts, records)


class Omissions:
    """Counts what was left out or mended, so that each kind is reported once, with its first place."""

    def __init__(self) -> None:
        self._counts: dict[str, tuple[int, str]] = {}

    def add(self, what: str, place: str, count: int = 1) -> None:
        if count:
            before, first = self._counts.get(what, (0, place))
            self._counts[what] = (before + count, first)

    def report(self, notify: Callable[[str], None]) -> None:
        for what, (count, first) in self._counts.items():
            notify(f"{what}: {count:,} ({'first at ' if count > 1 else ''}{first})")
        self._counts.clear()


class TraceFile(TextFile):
    """`bad_hosts` collects each host's first malformed row. Without it, such a row raises at once."""

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        omissions: Omissions,
        bad_hosts: dict[str, InputError] | None = None,
        companions: Sequence[Path] = (),
    ) -> None:
        super().__init__(path, options)
        self.companions, self._omissions, self._bad_hosts = companions, omissions, bad_hosts

    @cached_property
    def head(self) -> list[str]:
        return list(islice(self.lines(), HEAD_LINES))

    @cached_property
    def default_host(self) -> str:
        """The file's name without its endings, for a format that names no host."""
        name = "host" if str(self.path) == "-" else self.path.name
        if name.startswith("time_stats_log"):  # every BOINC client's has this name
            return self.path.absolute().parent.name or "host"
        for _ in range(2):
            stem, _dot, ending = name.rpartition(".")
            if stem and ending.lower() in _ENDINGS:
                name = stem
        return name.encode(errors="replace").decode()

    @property
    def habits(self) -> Habits:
        return Habits(self.options.date_order, zone_given=self.options.timezone is not None)

    def omit(self, what: str, line: int, count: int = 1) -> None:
        self._omissions.add(what, f"{self.name}, line {line}" if line else self.name, count)

    def reject(self, host: str, line: int, message: str) -> None:
        if self._bad_hosts is None:
            raise self.error(message, line)
        if host not in self._bad_hosts:
            self._bad_hosts[host] = self.error(message, line)


def order_problem(cell: str) -> str:
    return f"{quoted(cell.strip())} may begin with the day or the month; say which with --date-order dmy, mdy or ymd"


def time_problem(cell: str, habits: Habits) -> str:
    if not cell.strip():
        return "the time is empty; fill it in, or remove the row"
    if not habits.date_order and order_clues([cell]).row is not None:
        return order_problem(cell)
    if parse_times([cell], habits._replace(zone_given=True)).valid[0]:
        return f"the zone of {quoted(cell.strip())} is unknown or has several meanings; name it with --timezone"
    return f"{quoted(cell.strip())} is not a time from 1970 to 2199; write it like 2024-01-31T17:45:00+01:00"


# A line's number, host, time, kind and value.
Event = tuple[int, str, str, int, float]


def rows_of_events(file: TraceFile, events: Iterable[Event]) -> Iterator[Rows]:
    """For the readers that go line by line."""
    fields: Iterator[Any] = chain.from_iterable(events)
    habits = file.habits
    while batch := list(islice(fields, 5 * BATCH_ROWS)):
        lines, hosts, cells, kinds, values = (batch[field::5] for field in range(5))
        times = parse_times(cells, habits)
        if not times.valid.all() and not habits.date_order:
            habits = habits._replace(date_order=order_clues(cells).order)
            times = parse_times(cells, habits)
        if not times.valid.all():
            row = int(times.valid.argmin())
            raise file.error(time_problem(cells[row], habits), lines[row])
        yield make_rows(hosts, lines, times, kinds, values)
