"""Splits delimited text into cells: finds the delimiter, the header and where the data begins."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from idlecast.collector.traces.loads import number
from idlecast.collector.traces.rows import BATCH_ROWS, TraceFile
from idlecast.collector.traces.times import look_like_times
from idlecast.models.history import Ints

SPACES = " "
# Semicolons come before commas, which may be decimal marks, and before tabs, which may be padding.
_DELIMITERS = (";", "\t", "|", ",", SPACES)
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ +\d\d?:[\d:.,]+(?: [AaPp][Mm]\b)?(?: ?[+-]\d\d:?\d\d\b| UTC\b)?\S*|\S+)'
)
_WIDEST = 2000


class Batch(NamedTuple):
    rows: list[list[str]]
    lines: Ints


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """A row for each line, even where a quote is left open."""
    for line in lines:
        if delimiter == SPACES:
            yield [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]
        else:
            yield next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_figure(cell: str) -> bool:
    return bool(np.isfinite(number(cell)))


def _timed(rows: list[list[str]]) -> list[list[int]]:
    """For each row of several cells, the columns that hold a date or an epoch time."""
    found = iter(look_like_times([cell for row in rows for cell in row[:_WIDEST]]).tolist())
    columns = [[column for column, _ in enumerate(row[:_WIDEST]) if next(found)] for row in rows]
    return [timed if filled(row) > 1 else [] for row, timed in zip(rows, columns, strict=True)]


class Table:
    """`header` is empty if the file has none. `sample` holds the first rows of data, all of one width."""

    def __init__(self, file: TraceFile) -> None:
        self._file = file
        self.delimiter = max(_DELIMITERS, key=self._merit)
        rows = list(_split(file.head, self.delimiter))
        first = self._first_data_row(rows)
        above = [line for line in range(first) if filled(rows[line])]
        self.header: list[str] = []
        self.first_line = first + 1
        width = max((filled(row) for row in rows[first : first + 5]), default=2)
        # A row of units may stand between the names and the data.
        candidates = [line for line in above[-2:] if 2 * filled(rows[line]) > width and filled(rows[line]) > 1]
        if len(candidates) == 2 and not any(re.fullmatch(r"[\[(].*|%|-+", cell.strip()) for cell in rows[above[-1]]):
            del candidates[0]
        if candidates and self._is_data(rows[candidates[0]], rows[first:]):
            self.first_line = candidates[0] + 1
        elif candidates:
            self.header = [cell.strip() for cell in rows[candidates[0]]]
            self.header[0] = self.header[0].lstrip("# ")
            above.remove(candidates[0])
            if self.delimiter == SPACES and not self.header[0]:
                del self.header[0]
        self.titles = [line + 1 for line in above if line + 1 < self.first_line]
        data = [row for row in rows[self.first_line - 1 :] if filled(row) > 1]
        self.width = len(self.header) or Counter(map(len, data or [[]])).most_common(1)[0][0]
        self.sample = [(row + [""] * self.width)[: self.width] for row in data]

    def _merit(self, delimiter: str) -> tuple[bool, int, int]:
        lines = [line[:20_000] for line in self._file.head if line.strip()]
        rows = list(_split(lines[:10] + lines[10:][-20:], delimiter))
        timed = sum(map(bool, _timed(rows)))
        several = sum(filled(row) > 1 for row in rows)
        # Spaces split anything, and one odd row must not tip the choice.
        return (
            delimiter != SPACES and timed > 0,
            round(3 * timed / (len(rows) + 1)),
            round(3 * several / (len(rows) + 1)),
        )

    def _first_data_row(self, rows: list[list[str]]) -> int:
        """The first row with a time where most rows have theirs, unless names follow it: then it was a title."""
        timed = _timed(rows)
        if usual := Counter(chain.from_iterable(timed)).most_common(1):
            marked = [usual[0][0] in columns for columns in timed]
        else:
            marked = [filled(row) > 1 and any(char.isdigit() for char in "".join(row[1:])) for row in rows]
            marked = [mark and any(map(_is_figure, row)) for mark, row in zip(marked, rows, strict=True)]
        if not any(marked):
            return next((line + 1 for line, row in enumerate(rows) if filled(row) > 1), len(rows))
        width = Counter(filled(row) for row, mark in zip(rows, marked, strict=True) if mark).most_common(1)[0][0]
        first = marked.index(True)
        for line in range(first + 1, min(first + 10, len(rows) - 1)):
            titles_only = all(filled(row) < filled(rows[line]) or not mark for row, mark in zip(rows[:line], marked))  # noqa: B905
            names = not marked[line] and filled(rows[line]) >= width and not self._is_data(rows[line], rows[line + 1 :])
            if names and titles_only and rows[line] not in rows[:first] and any(marked[line:]):
                return marked.index(True, line)
        return first

    @staticmethod
    def _is_data(row: list[str], below: list[list[str]]) -> bool:
        """Names differ from the cells below them. This tells a header from a first row with a malformed time."""
        if sum(map(_is_figure, row)) * 2 >= filled(row):
            return True
        others = [other for other in below if [cell.strip() for cell in other] != [cell.strip() for cell in row]]
        return any(
            cell.strip() and not cell.lower().startswith("host") and cell in other[column : column + 1]
            for other in others
            for column, cell in enumerate(row)
        )

    def batches(self, from_line: int | None = None) -> Iterator[Batch]:
        line = from_line or self.first_line
        lines = islice(chain.from_iterable(self._file.line_blocks()), line - 1, None)
        while block := list(islice(lines, BATCH_ROWS)):
            if self.delimiter == SPACES:
                rows = list(_split(block, SPACES))
                numbers = np.arange(line, line + len(rows))
            else:
                rows, numbers = self._quoted_rows(block, lines, line)
            yield Batch(rows, numbers)
            line += len(block)

    def _quoted_rows(self, block: list[str], following: Iterator[str], line: int) -> tuple[list[list[str]], Ints]:
        """A quoted cell may hold line ends. If the block ends within one, it is lengthened from `following`."""
        reader = csv.reader([*block, ""], delimiter=self.delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows = list(reader)
        if len(rows) == len(block) + 1:
            return rows[:-1], np.arange(line, line + len(block))

        def lines_on_demand() -> Iterator[str]:
            yield from (text + "\n" for text in block.copy())
            for text in following:
                block.append(text)
                yield text + "\n"
            raise csv.Error

        reader = csv.reader(lines_on_demand(), delimiter=self.delimiter, skipinitialspace=True)
        rows, numbers = [], []
        while reader.line_num < len(block):
            numbers.append(line + reader.line_num)
            try:
                rows.append(next(reader))
            except csv.Error:
                raise self._file.error("a quote is never closed, or a cell is too long; mend it", numbers[-1]) from None
            if line + reader.line_num > numbers[-1] + 1:
                self._file.omit("rows whose quoted cell runs over several lines", numbers[-1])
        return rows, np.array(numbers)
