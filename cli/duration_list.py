"""Reads a file with one duration a line. A `+` after one says that the spell lasted at least that long."""

import re
from collections.abc import Iterator
from itertools import islice

from idlecast.collector.traces.text import TextFile, quoted
from idlecast.models.forecast import LAST_TIME_S
from idlecast.models.history import DAY, HOUR, MINUTE
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

_JUDGED_LINES = 200
_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_CLOCK_TIME = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
# A row of a trace has a time and something more. Nine digits before a comma or a space are a time.
_ONE_FIGURE = re.compile(r"[^\s,;|]{1,40}|(?!\d{9})[-\d.,'\s]{1,24}|(\d[\d.]{0,24} ?[a-z]{1,7} ?){1,4}\+?", re.I)
# Words, but not a spoiled first value: a spreadsheet's error, a missing figure, or a figure after one word.
_HEADING = re.compile(r"(?!#|(nan|-?inf(inity)?|n/?a|null|none|\w+ [\d.]+)$)\W*[^\W\d]", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_HEADING_UNITS_S = {"ms|milliseconds?": 0.001, "mins?|minutes?": MINUTE, "h|hrs?|hours?": HOUR, "days?": DAY}


def _cells(file: TextFile) -> Iterator[tuple[int, str]]:
    """With their line numbers, and without comments, blank lines or what a spreadsheet puts around a lone column."""
    for line, text in enumerate(file.lines(), 1):
        if not _COMMENT.match(text) and (cell := text.strip().strip(",;\t\"' ")):
            yield line, cell


def is_duration_list(file: TextFile) -> bool:
    cells = [cell for _, cell in islice(_cells(file), _JUDGED_LINES)]
    if not cells:
        raise file.error("the file is empty; give one duration a line, or a trace")
    return not cells[0].startswith("{") and 2 * sum(bool(_ONE_FIGURE.fullmatch(cell)) for cell in cells) >= len(cells)


def _seconds(text: str, unit_s: float) -> float | None:
    if _NUMBER.fullmatch(text):
        return float(text) * unit_s
    if clock := _CLOCK_TIME.fullmatch(text):
        return float(clock[1]) * HOUR + float(clock[2]) * MINUTE + float(clock[3])
    try:
        return parse_duration(text)
    except InputError:
        return 0.0 if re.fullmatch(r"0 ?(s|m|min|h|d|w)", text) else None


def _heading_unit_s(heading: str) -> float:
    words = re.sub("[^a-z]", " ", heading.lower())
    return next((unit_s for unit, unit_s in _HEADING_UNITS_S.items() if re.search(rf"\b({unit})\b", words)), 1.0)


def read_durations(file: TextFile) -> tuple[list[float], list[bool]]:
    """Lengths in seconds, and whether each is censored. The heading just above the figures may name their unit."""
    lengths_s: list[float] = []
    censored, unit_s = [], 1.0
    for line, cell in _cells(file):
        seconds = _seconds(cell.removesuffix("+").strip(), unit_s)
        if seconds is not None and seconds <= LAST_TIME_S:
            lengths_s.append(seconds)
            censored.append(cell.endswith("+"))
        elif not lengths_s and _HEADING.match(cell):
            unit_s = _heading_unit_s(cell)
            file.note(f"line {line}, {quoted(cell)}, is taken as a heading; a bare number below it counts {unit_s:g} s")
        else:
            mend = "seconds with no commas or spaces, like 5400.5, or with units, like 1h30m"
            raise file.error(f"{quoted(cell)} is not a duration; write {mend}", line)
    if not lengths_s:
        raise file.error("no line holds a duration; give one a line, like 5400 or 1h30m, or a trace")
    return lengths_s, censored
