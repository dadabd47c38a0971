"""Load figures: their spelling, their scale, and owner load from a breakdown of CPU time."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from idlecast.collector.traces.rows import TraceFile
from idlecast.models.history import Bools, Floats

# Rates over counters overshoot a little; more than this is another unit.
LOWEST_PERCENT, HIGHEST_PERCENT = -2, 110
_MISSING = {"", "-", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_FREE = {"idle", "iowait", "wait", "nice", "gnice", "guestnice"}
_OWNED = {"user", "usr", "system", "sys", "irq", "softirq", "soft", "steal", "guest"}


def number(cell: str) -> float:
    """NaN for a cell that says there is no figure, and infinity for one that is no number."""
    text = cell.strip().lower()
    if text in _MISSING:
        return math.nan
    try:
        return float(text.removeprefix("'").removesuffix("%").replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return math.inf


def numbers(cells: Sequence[str]) -> Floats:
    try:
        return np.fromiter(map(float, "\0".join(cells).replace(",", ".").split("\0")), np.float64, len(cells))
    except ValueError:
        return np.fromiter(map(number, cells), np.float64, len(cells))


def owner_load_weights(names: Sequence[str]) -> tuple[float, dict[int, float]] | None:
    """If the columns break CPU time down: a constant, and a weight for each column, that sum to owner load."""
    modes = [re.sub(r"percent|pct|cpu|usage|[^a-z]", "", name.lower()) for name in names]
    if modes.count("idle") == 1:
        return 100, {column: -1 for column, mode in enumerate(modes) if mode in _FREE}
    if {"user", "usr"} & set(modes) and {"system", "sys"} & set(modes):
        return 0, {column: 1 for column, mode in enumerate(modes) if mode in _OWNED}
    return None


class Scale:
    """Turns a file's figures into percentages. At the end it refuses a file that may have meant 0 to 1."""

    def __init__(self, file: TraceFile, stated: str | None) -> None:
        """`stated` is what the file says: "percent", "fraction", or "processors" for a load average."""
        self._file, self.unit = file, file.options.load_scale or stated
        self._largest = 0.0
        if self.unit == "processors" and not file.options.cores:
            file.note("a load average of 1 is taken as 100%; give --cores if the host has more than one")

    def percent(self, values: Floats) -> Floats:
        factor = 100 if self.unit in ("fraction", "processors") else 1
        percent: Floats = np.minimum(values, 1e300) * factor / (self._file.options.cores or 1)
        return percent

    def is_wrong(self, values: Floats) -> Bools:
        percent = self.percent(values)
        too_high = np.isinf(values) if self.unit == "processors" else percent > HIGHEST_PERCENT
        return too_high | (percent < LOWEST_PERCENT)

    def problem(self, value: float) -> str:
        return f"a load of {value:g} is outside 0 to 100%; mend it, or check --load-scale and --cores"

    def accepted(self, values: Floats, lines: ArrayLike) -> Floats:
        self._largest = max(self._largest, values.max(initial=0))
        percent = self.percent(values)
        outside = (percent < -0.1) | (percent > 100.1)
        if outside.any():
            self._file.omit("loads cut to 0 to 100%", np.asarray(lines)[outside][0], int(outside.sum()))
        return np.clip(percent, 0, 100)

    def finish(self) -> None:
        if self.unit is None and 0 < self._largest <= HIGHEST_PERCENT / 100:
            raise self._file.error(
                f"no load is above {self._largest:g}, so full load may be 1 or 100;"
                " say which with --load-scale fraction or --load-scale percent"
            )
