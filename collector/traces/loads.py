"""Load figures: their spelling, their scale, and owner load from a breakdown of CPU time."""

import math
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idlecast.collector.traces.trace_file import TraceFile
from idlecast.models.history import Bools, Floats

# Rates over counters overshoot a little; more than this is another unit.
MIN_PERCENT = -2
MAX_PERCENT = 110
ROUNDING_PERCENT = 0.1  # an overshoot this small is clipped without a warning
CLIPPED_WARNING = "loads cut to 0 to 100%"
OVERFLOW_GUARD = 1e300  # values are clipped to this, so that sums and products stay finite

_MISSING = {"", "-", "\N{EN DASH}", "\N{EM DASH}", "?", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_FREE_CPU_MODES = {"idle", "iowait", "wait", "nice", "gnice", "guestnice"}
_OWNER_CPU_MODES = {"user", "usr", "system", "sys", "irq", "softirq", "soft", "steal", "guest"}

LoadUnit = Literal["percent", "fraction", "load_average"]


def parse_number(cell: str) -> float:
    """NaN for a cell that says there is no figure, and infinity for one that is no number."""
    text = cell.strip().lower()
    if text in _MISSING:
        return math.nan
    try:
        return float(text.removeprefix("'").removesuffix("%").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.inf


def parse_numbers(cells: Sequence[str]) -> Floats:
    """`parse_number` of each cell, and fast if all are plain numbers."""
    with_decimal_points = "\0".join(cells).replace(",", ".").split("\0")
    try:
        return np.fromiter(map(float, with_decimal_points), np.float64, len(cells))
    except ValueError:
        return np.fromiter(map(parse_number, cells), np.float64, len(cells))


class LoadFormula(NamedTuple):
    """Owner load is `constant` plus the sum of each column times its weight."""

    constant: float
    weights: dict[int, float]


def formula_from_cpu_modes(column_names: Sequence[str]) -> LoadFormula | None:
    """None unless the columns break CPU time down by mode."""
    modes = [re.sub(r"percent|pct|cpu|usage|[^a-z]", "", name.lower()) for name in column_names]
    if modes.count("idle") == 1:
        return LoadFormula(100, {column: -1 for column, mode in enumerate(modes) if mode in _FREE_CPU_MODES})
    if {"user", "usr"} & set(modes) and {"system", "sys"} & set(modes):
        return LoadFormula(0, {column: 1 for column, mode in enumerate(modes) if mode in _OWNER_CPU_MODES})
    return None


class LoadScaler:
    """Turns a file's figures into percentages. `finish` refuses a file that may have meant 0 to 1."""

    def __init__(self, file: TraceFile, stated_unit: LoadUnit | None) -> None:
        self._file = file
        self._unit = file.options.load_scale or stated_unit
        self._largest = 0.0
        if self._unit == "load_average" and not file.options.cores:
            file.note("a load average of 1 is taken as 100%; give --cores if the host has more than one")

    def _percent(self, values: Floats) -> Floats:
        factor = 100 if self._unit in ("fraction", "load_average") else 1
        percent: Floats = np.minimum(values, OVERFLOW_GUARD) * factor / (self._file.options.cores or 1)
        return percent

    def out_of_range(self, values: Floats) -> Bools:
        """A load average may exceed the number of cores."""
        percent = self._percent(values)
        too_high = np.isinf(values) if self._unit == "load_average" else percent > MAX_PERCENT
        return too_high | (percent < MIN_PERCENT)

    def explain_out_of_range(self, value: float) -> str:
        return f"a load of {value:g} is outside 0 to 100%; fix it, or check --load-scale and --cores"

    def to_percent(self, values: Floats, lines: ArrayLike) -> Floats:
        """For values that are not `out_of_range`."""
        self._largest = max(self._largest, values.max(initial=0))
        percent = self._percent(values)
        clipped = (percent < -ROUNDING_PERCENT) | (percent > 100 + ROUNDING_PERCENT)
        if clipped.any():
            self._file.warn(CLIPPED_WARNING, np.asarray(lines)[clipped][0], int(clipped.sum()))
        return np.clip(percent, 0, 100)

    def finish(self) -> None:
        if self._unit is None and 0 < self._largest <= MAX_PERCENT / 100:
            raise self._file.error(
                f"no load is above {self._largest:g}, so full load may be 1 or 100;"
                " say which with --load-scale fraction or --load-scale percent"
            )
