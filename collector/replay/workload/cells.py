"""The rows of a job table, and the kinds of cell that its formats share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from idlecast.collector.traces.loads import parse_number
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import (
    MS_PER_S,
    NAIVE_TIME,
    explain_bad_time,
    infer_date_order,
    infer_number_meaning,
    parse_times,
)
from idlecast.collector.traces.trace_file import TraceFile
from idlecast.runtime.errors import InputError

MAX_NUMBER = 10**10
NO_LIMIT = {"", "-1", "inf", "infinite", "none", "unlimited", "partition_limit", "invalid"}
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[,.]\d{3}")


def column_key(name: str) -> str:
    """`Run (s)`, `run_s` and `RUN S` are one column."""
    return re.sub(r"[\W_]", "", name.lower())


@dataclass(frozen=True, slots=True)
class JobRow:
    file: TraceFile
    line: int
    cells: dict[str, str]
    """By `column_key`, and stripped."""

    def error(self, column: str, expected: str) -> InputError:
        return self.file.error(f"the {column} {quoted(self.cells[column_key(column)])} is not {expected}", self.line)

    def whole_number(self, column: str, least: int = 0) -> int:
        cell = self.cells[column_key(column)]
        if _MAY_BE_THOUSANDS.fullmatch(cell):
            raise self.error(column, "clear: its mark may group thousands or begin decimals; write a whole number")
        number = parse_number(cell)
        if not least <= number < MAX_NUMBER:
            raise self.error(column, f"a number from {least} up")
        return math.floor(number + 0.5)


def time_column(rows: Sequence[JobRow], key: str) -> list[tuple[int, bool]]:
    """For each row, the seconds since 1970, and whether they count on a wall clock that named no zone."""
    if not rows:
        return []
    cells = [row.cells[key] for row in rows]
    conventions = rows[0].file.time_conventions
    date_order = conventions.date_order or infer_date_order(cells).order
    conventions = conventions._replace(date_order=date_order, numbers=infer_number_meaning(cells))
    times = parse_times(cells, conventions)
    if not times.valid.all():
        bad = int(times.valid.argmin())
        raise rows[bad].file.error(explain_bad_time(cells[bad], conventions), rows[bad].line)
    return list(zip((times.times_ms // MS_PER_S).tolist(), (times.offsets_s == NAIVE_TIME).tolist(), strict=True))
