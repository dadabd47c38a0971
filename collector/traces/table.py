"""Splits delimited text into cells: finds the delimiter, the header and where the data begins."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

import numpy as np

from idlecast.collector.traces.batch import Batch
from idlecast.collector.traces.loads import number
from idlecast.collector.traces.rows import BATCH_ROWS, TraceFile
from idlecast.collector.traces.times import look_like_times
from idlecast.models.history import Ints

SPACES = " "
# Semicolons come before commas, which may be decimal marks.
_DELIMITERS = (";", "\t", "|", ",", SPACES)
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ +\d\d?:[\d:.,]+(?: [AaPp][Mm]\b)?(?: ?[+-]\d\d:?\d\d\b| UTC\b)?\S*|\S+)'
)
_TIME_NAME = re.compile(r"[#\s]*(date ?time|time ?(stamp)?)\s*", re.IGNORECASE)
_UNIT = re.compile(r"\s*([\[(].*[\])]|[-=+%:]*|s|ms|utc|percent|text)\s*", re.IGNORECASE)
_WIDEST = 2000


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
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


def _merit(lines: list[str], delimiter: str) -> tuple[bool, int, int]:
    rows = list(split_rows((re.sub(r"(?<=[,;])\t(?=\S)", "", line) for line in lines), delimiter))
    timed, several = sum(map(bool, _timed(rows))), sum(filled(row) > 1 for row in rows)
    # Spaces split anything. The shares are coarse so that one odd row cannot tip the choice.
    return delimiter != SPACES and timed > 0, round(3 * timed / (len(rows) + 1)), round(3 * several / (len(rows) + 1))


def _data_rows(rows: list[list[str]]) -> list[int]:
    """The rows with a time in the column where most have theirs; in a file without dates, those with numbers."""
    timed = _timed(rows)
    for usual, _ in Counter(chain.from_iterable(timed)).most_common(1):
        return [index for index, columns in enumerate(timed) if usual in columns]
    return [index for index, row in enumerate(rows) if filled(row) > 1 and any(map(_is_figure, row))]


def _looks_like_data(row: list[str], below: list[list[str]]) -> bool:
    """Names differ from the cells below them. This tells a header from a first row with a malformed time."""
    repeated = (cell.strip() and cell in other[at : at + 1] for other in below for at, cell in enumerate(row))
    return 2 * sum(map(_is_figure, row)) >= filled(row) or any(repeated)


def _header_row(rows: list[list[str]], data: list[int]) -> int | None:
    """The widest row of names above the data. One that says `time` wins, even below a title that holds a date."""
    width = Counter(filled(rows[index]) for index in data).most_common(1)[0][0] if data else 2
    first = next((index for index in data if filled(rows[index]) >= width), len(rows))
    ranked = []
    for index, row in enumerate(rows[: first + 5]):
        if index not in data and 2 * filled(row) > max(width, 2):
            named = any(_TIME_NAME.fullmatch(cell) for cell in row)
            if named or (index < first and not _looks_like_data(row, [rows[below] for below in data[:50]])):
                ranked.append((not named, -filled(row), index))
    return min(ranked)[2] if ranked else None


class Table:
    """`header` is empty if the file has none. `titles` are the lines passed over before `first_line`.

    `sample` holds the first rows of data, all of one width.
    """

    def __init__(self, file: TraceFile) -> None:
        self._file = file
        lines = [line[:20_000] for line in file.head if line.strip()]
        self.delimiter = max(_DELIMITERS, key=partial(_merit, lines[:10] + lines[10:][-20:]))
        rows = list(split_rows(file.head, self.delimiter))
        data = _data_rows(rows)
        header = _header_row(rows, data)
        self.header: list[str] = []
        if header is None:
            first = data[0] if data else len(rows)
            while 0 < first < len(rows) and filled(rows[first - 1]) >= filled(rows[first]):
                first -= 1
        else:
            self.header = [cell.strip() for cell in rows[header]]
            self.header[0] = self.header[0].lstrip("# ")
            if self.delimiter == SPACES and not self.header[0]:
                del self.header[0]
            first = header + 1
            while first < len(rows) and all(map(_UNIT.fullmatch, rows[first])):
                first += 1
        self.first_line = first + 1
        self.titles = [index + 1 for index in range(first) if index != header and filled(rows[index])]
        sample = [row for row in rows[first:] if filled(row) > 1]
        self.width = len(self.header) or Counter(map(len, sample or [[]])).most_common(1)[0][0]
        self.sample = [(row + [""] * self.width)[: self.width] for row in sample]

    def batches(self, from_line: int | None = None) -> Iterator[Batch]:
        line = from_line or self.first_line
        lines = islice(chain.from_iterable(self._file.line_blocks()), line - 1, None)
        while block := list(islice(lines, BATCH_ROWS)):
            yield self._batch(block, lines, line)
            line += len(block)

    def _batch(self, block: list[str], following: Iterator[str], line: int) -> Batch:
        text, numbers = self.delimiter.join(block), np.arange(line, line + len(block))
        if self.delimiter == SPACES:
            if '"' in text or ":" in text:
                return Batch.of_rows(list(split_rows(block, SPACES)), numbers)
            return Batch(text.split(), map(len, map(str.split, block)), numbers)
        if '"' in text:
            return Batch.of_rows(*self._quoted_rows(block, following, line))
        return Batch(text.split(self.delimiter), [row.count(self.delimiter) + 1 for row in block], numbers)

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
