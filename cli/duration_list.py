"""Reads a file with one duration a line. A `+` after one says that the spell lasted at least that long."""

import re
from collections.abc import Iterator
from itertools import islice

from idlecast.collector.traces.text import TextFile, quoted
from idlecast.models.forecast import LAST_TIME_S
from idlecast.models.history import DAY, HOUR, MINUTE
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

_SNIFFED_LINES = 200
_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_HOURS_MINUTES_SECONDS = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_ZERO_WITH_UNIT = re.compile(r"0 ?(s|m|min|h|d|w)")
# A row of a trace has a time and something more.
_SINGLE_VALUE = re.compile(
    r"[^\s,;|]{1,40}"  # one word
    r"|(?!\d{9})[-\d.,'\s]{1,24}"  # digits in groups; nine in a row are an epoch time
    r"|(\d[\d.]{0,24} ?[a-z]{1,7} ?){1,4}\+?",  # like 1 h 30 min
    re.IGNORECASE,
)
# Words, but not a malformed first value: a spreadsheet's error, a missing figure, or a figure after one word.
_HEADING = re.compile(r"(?!#|(nan|-?inf(inity)?|n/?a|null|none|\w+ [\d.]+)$)\W*[^\W\d]", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # not a spreadsheet's error, like #DIV/0!
_HEADING_UNITS_S = {"ms|milliseconds?": 0.001, "mins?|minutes?": MINUTE, "h|hrs?|hours?": HOUR, "days?": DAY}


def _cells(file: TextFile) -> Iterator[tuple[int, str]]:
    """With their line numbers, and without comments, blank lines or what a spreadsheet puts around a lone column."""
    for line, text in enumerate(file.lines(), 1):
        cell = text.strip().strip(",;\t\"' ")
        if cell and not _COMMENT.match(text):
            yield line, cell


def is_duration_list(file: TextFile) -> bool:
    """As against a trace."""
    cells = [cell for _, cell in islice(_cells(file), _SNIFFED_LINES)]
    if not cells:
        raise file.error("the file is empty; give one duration a line, or a trace")
    is_json = cells[0].startswith("{")
    single_values = sum(bool(_SINGLE_VALUE.fullmatch(cell)) for cell in cells)
    return not is_json and single_values >= len(cells) / 2


def _parse_seconds(text: str, unit_s: float) -> float | None:
    """`unit_s` is what a bare number counts."""
    if _NUMBER.fullmatch(text):
        return float(text) * unit_s
    if match := _HOURS_MINUTES_SECONDS.fullmatch(text):
        hours, minutes, seconds = map(float, match.groups())
        return hours * HOUR + minutes * MINUTE + seconds
    if _ZERO_WITH_UNIT.fullmatch(text):  # which parse_duration refuses
        return 0.0
    try:
        return parse_duration(text)
    except InputError:
        return None


def _heading_unit_s(heading: str) -> float:
    words = re.sub("[^a-z]", " ", heading.lower())
    for unit_names, unit_s in _HEADING_UNITS_S.items():
        if re.search(rf"\b({unit_names})\b", words):
            return unit_s
    return 1.0


def read_durations(file: TextFile) -> tuple[list[float], list[bool]]:
    """Lengths in seconds, and whether each is censored. The heading just above the figures may name their unit."""
    lengths_s: list[float] = []
    censored: list[bool] = []
    unit_s = 1.0
    for line, cell in _cells(file):
        seconds = _parse_seconds(cell.removesuffix("+").strip(), unit_s)
        if seconds is not None and seconds <= LAST_TIME_S:
            lengths_s.append(seconds)
            censored.append(cell.endswith("+"))
        elif not lengths_s and _HEADING.match(cell):
            unit_s = _heading_unit_s(cell)
            file.note(f"line {line}, {quoted(cell)}, is taken as a heading; a bare number below it counts {unit_s:g} s")
        else:
            fix = "write seconds with no commas or spaces, like 5400.5, or with units, like 1h30m"
            raise file.error(f"{quoted(cell)} is not a duration; {fix}", line)
    if not lengths_s:
        raise file.error("no line holds a duration; give one a line, like 5400 or 1h30m, or a trace")
    return lengths_s, censored
