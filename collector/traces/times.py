"""Reads a column of times, however they are spelled.

With its digits zeroed, a column has only a few shapes, such as `0000-00-00 00:00`. Each shape is matched once, and
then numpy takes the digits of all its rows from the same places. That is what makes any spelling fast.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idlecast.collector.traces.options import DateOrder
from idlecast.models.history import DAY, HOUR, Bools, Floats, Ints

# In place of an offset: a wall-clock time that names no zone, and an instant that says nothing of the local clock.
LOCAL, INSTANT = 10**6, 10**6 + 1
LAST_MS = 7_258_118_400_000  # the year 2200
SMALLEST_EPOCH_S = 10**8

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# Only abbreviations with one meaning: CST, IST and BST each have several.
_ZONES_H = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3}
_ZONES_H |= {"jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10}
_ZONES_H |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_CLOCK = r"(?P<hour>00?)[:.](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0+))?)?(?: *(?P<half>[ap])\.?m\.?)?"
_PACKED_CLOCK = r"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:\.(?P<fraction>0+))?)?"
_ZONE = r" *(?P<zone>z|[a-z]{3,5})? *(?:(?P<sign>[+-])(?P<zone_h>00?)(?::?(?P<zone_min>00)(?::(?P<zone_s>00))?)?"
_ZONE += r"(?: [a-z]{3,5}| ?\(.*\)|\[.*\])?)?"
_REST = rf"(?:(?:[t_:]|,? +|,? (?:at|@) ){_CLOCK}{_ZONE})?"
_SPELLINGS = [
    re.compile(rf"\s*'?{_WEEKDAY}{pattern}\s*")
    for pattern in (
        rf"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?){_REST}",
        rf"(?P<a>00?)(?P<mark>[-/.]) ?(?P<b>00?)[-/.] ?(?P<year>0000|00){_REST}",
        rf"{_DAY}[-/ ]?{_NAME}[-/, ]*(?P<year>0000|00){_REST}",
        rf"{_NAME}[-/ ]+{_DAY}[-/, ]+(?P<year>0000){_REST}",
        rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}{_REST}",
        rf"{_NAME} +{_DAY} +{_CLOCK}{_ZONE} +(?P<year>0000)",
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t _-]{_CLOCK}{_ZONE}",
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t _-]{_PACKED_CLOCK}{_ZONE}",
    )
]
_PACKED = re.compile(rf"\s*(?P<year>0000)(?P<month>00)(?P<day>00)(?:{_PACKED_CLOCK})?\s*")
# An exponent with few digits is what a spreadsheet leaves of a time: the seconds are gone.
_NUMBER = re.compile(r"\s*(?:0{1,19}(?:[.,]0*)?|0[.,]0{8,}e\+?00?|0{1,3}(?:[, ']000){3,4}(?:\.0+)?)\s*")
_LONGEST = 100
_SHAPE = bytes.maketrans(b"123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"000000000abcdefghijklmnopqrstuvwxyz")


class Times(NamedTuple):
    """`ms` counts from 1970 on the wall clock where the offset is LOCAL, and else in UTC."""

    ms: Ints
    offsets_s: Ints
    valid: Bools


class Habits(NamedTuple):
    """What no single cell can show. `numbers` is "epoch", "seconds" from any start, spreadsheet "days" or "packed"."""

    date_order: DateOrder | None = None
    numbers: str = "epoch"
    zone_given: bool = False


class _Cells(NamedTuple):
    """The cells that have one shape: their rows, and their characters as a matrix."""

    shape: str
    rows: Ints
    chars: NDArray[np.uint8]

    def number(self, match: re.Match[str], field: str, most_digits: int = 4) -> Ints:
        number = np.zeros(len(self.rows), np.int64)
        if match.groupdict().get(field):
            for place in range(*match.span(field))[:most_digits]:
                number = number * 10 + (self.chars[:, place] - ord("0"))
        return number

    def floats(self) -> Floats:
        grouped = re.search(r"[, ']000[, ']0", self.shape)
        kept = [place for place, char in enumerate(self.shape) if char not in (" \t,'" if grouped else " \t")]
        chars = np.ascontiguousarray(self.chars[:, kept])
        if len(kept) == self.shape.count("0") <= 15:
            whole: Floats = (chars - ord("0")) @ 10.0 ** np.arange(len(kept))[::-1]
            return whole
        chars[chars == ord(",")] = ord(".")
        return chars.view(f"S{len(kept)}").ravel().astype(np.float64)


def _by_shape(cells: Sequence[str]) -> Iterator[_Cells]:
    text = "\0".join(cells).replace("\u2212", "-")
    joined = text.encode("ascii", "replace") + b"\0"
    shaped, chars = joined.translate(_SHAPE), np.frombuffer(joined, np.uint8)
    first = shaped[: shaped.index(0) + 1]
    if len(first) <= _LONGEST and shaped == first * len(cells):
        yield _Cells(first[:-1].decode(), np.arange(len(cells)), chars.reshape(len(cells), -1))
        return
    shapes = shaped.split(b"\0")[: len(cells)]
    codes = {shape: code for code, shape in enumerate(set(shapes))}
    coded = np.fromiter(map(codes.__getitem__, shapes), np.int64, len(shapes))
    starts = np.append(0, np.flatnonzero(chars == 0) + 1)
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded)))[:-1]
    for shape, rows in zip(codes, groups, strict=True):
        if len(shape) < _LONGEST:
            yield _Cells(shape.decode(), rows, chars[starts[rows, None] + np.arange(len(shape))])


def _month(name: str) -> int:
    return next((number for number, month in enumerate(_MONTHS, 1) if month.startswith(name)), 0)


@lru_cache(4096)
def _spelling(shape: str) -> re.Match[str] | None:
    return next(filter(None, (spelling.fullmatch(shape) for spelling in _SPELLINGS)), None)


def _offsets(cells: _Cells, match: re.Match[str], habits: Habits) -> tuple[Ints, Bools]:
    zone, sign = match.groupdict().get("zone"), match.groupdict().get("sign")
    if sign:
        hours, minutes, seconds = (cells.number(match, field) for field in ("zone_h", "zone_min", "zone_s"))
        return (hours * HOUR + minutes * 60 + seconds) * int(f"{sign}1"), (hours < 24) & (minutes < 60)
    offset_s = _ZONES_H[zone] * HOUR if zone in _ZONES_H else LOCAL
    return np.full(len(cells.rows), offset_s), np.full(
        len(cells.rows), not zone or zone in _ZONES_H or habits.zone_given
    )


def _dates(cells: _Cells, match: re.Match[str], habits: Habits) -> Times:
    found = match.groupdict()
    year, month, day, hour, minute, second = (
        cells.number(match, field) for field in ("year", "month", "day", "hour", "minute", "second")
    )
    if found.get("name"):
        month += _month(found["name"])
    elif found.get("a"):
        a, b = cells.number(match, "a"), cells.number(match, "b")
        year, month, day = {"mdy": (year, a, b), "ymd": (a, b, year)}.get(habits.date_order or "", (year, b, a))
    if len(found["year"] or "") == 2:
        year = year + np.where(year < 70, 2000, 1900)
    offsets_s, valid = _offsets(cells, match, habits)
    valid &= habits.date_order is not None or not found.get("a")
    if found.get("half"):
        valid &= hour <= 12
        hour = hour % 12 + 12 * (found["half"] == "p")
    months = (year - 1970) * 12 + month - 1
    first, following = ((months + n).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    of_day_s = hour * HOUR + minute * 60 + second
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= following)
    valid &= (of_day_s <= DAY) & (minute < 60) & (second <= 60)
    fraction_ms = cells.number(match, "fraction", 3) * 10 ** max(3 - len(found.get("fraction") or ""), 0)
    seconds = (first + day - 1) * DAY + of_day_s - np.where(offsets_s == LOCAL, 0, offsets_s)
    return Times(seconds * 1000 + fraction_ms, offsets_s, valid)


def _numbers(cells: _Cells, habits: Habits) -> Times:
    values = np.minimum(cells.floats(), 1e20)
    if habits.numbers == "days":
        ms, offset_s, valid = np.round((values - 25569) * DAY) * 1000, LOCAL, values > 25569
    else:
        per_ms = np.select([values < 1e11, values < 1e14, values < 1e17], [1e-3, 1, 1e3], 1e6)
        ms, offset_s = np.floor(values / per_ms + 0.01), INSTANT
        valid = (values >= SMALLEST_EPOCH_S) | (habits.numbers == "seconds")
    return Times(np.minimum(ms, LAST_MS).astype(np.int64), np.full(len(values), offset_s), valid)


def parse_times(cells: Sequence[str], habits: Habits) -> Times:
    times = Times(np.zeros(len(cells), np.int64), np.full(len(cells), LOCAL), np.zeros(len(cells), np.bool_))
    for group in _by_shape(cells):
        if match := (_PACKED.fullmatch(group.shape) if habits.numbers == "packed" else None) or _spelling(group.shape):
            parsed = _dates(group, match, habits)
        elif _NUMBER.fullmatch(group.shape):
            parsed = _numbers(group, habits)
        else:
            continue
        for whole, part in zip(times, parsed, strict=True):
            whole[group.rows] = part
    return times._replace(valid=times.valid & (times.ms >= 0) & (times.ms < LAST_MS))


def look_like_times(cells: Sequence[str]) -> Bools:
    """Dates and epoch times, whatever the file's habits turn out to be."""
    by_day_first = parse_times(cells, Habits("dmy", "epoch", zone_given=True)).valid
    return by_day_first | parse_times(cells, Habits("mdy", "packed", zone_given=True)).valid


def number_habit(cells: Sequence[str]) -> str:
    """What the bare numbers among a column's first cells count."""
    numbers = [group.floats() for group in _by_shape(cells) if _NUMBER.fullmatch(group.shape)]
    values = np.concatenate([np.empty(0), *numbers])
    if 2 * len(values) <= len(cells):
        return "epoch"
    packed = parse_times(cells, Habits(numbers="packed"))
    if np.mean(packed.valid & (packed.offsets_s == LOCAL)) > 0.9:
        return "packed"
    if values.min() > 30000 and values.max() < 70000:
        return "days"
    return "seconds" if np.median(values) < SMALLEST_EPOCH_S else "epoch"


class OrderClues(NamedTuple):
    """Of dates like 01/02/2024: the first row that has one, and the order if any of them shows it."""

    row: int | None
    order: DateOrder | None


def order_clues(cells: Sequence[str]) -> OrderClues:
    rows: list[int] = []
    clues: list[tuple[int, DateOrder]] = []
    for group in _by_shape(cells):
        match = _spelling(group.shape)
        if not match or not match.groupdict().get("a"):
            continue
        rows.append(int(group.rows[0]))
        a, b = group.number(match, "a"), group.number(match, "b")
        # Nobody writes the month first with dots, and 24-01-13 may well begin with the year.
        if match["mark"] == "-" and len(match["year"]) == 2:
            continue
        day_first = (b <= 12) & ((a > 12) | (match["mark"] == "."))
        clues += [(int(row), "dmy") for row in group.rows[day_first][:1]]
        clues += [(int(row), "mdy") for row in group.rows[(a <= 12) & (b > 12)][:1]]
    return OrderClues(min(rows, default=None), min(clues)[1] if clues else None)
