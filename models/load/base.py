"""What the papers' load models share: a gapless view of the load, daily refits, and intervals from past errors."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from idlecast.models.contract import LOAD_STEPS, Columns, Model, Params
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, History, Ints, Load

INTERVAL_TAIL = 0.05
MIN_ERRORS = 20
# An origin is trained on only if one of its last three slots was observed.
_FRESH_SLOTS = 3
_ERROR_UNITS_PER_SQUARED_PERCENT = 1e4
TOO_LITTLE_LOAD = "too little load was observed for a fit, so the last value stands"
EXPLOSIVE_FIT = "the fit is explosive, so the last value stands"


def observed(load: Load, slots: Ints) -> Floats:
    """The load in each slot; NaN where there is none."""
    padded = np.concatenate(([np.nan], load.percent, [np.nan]))
    return padded.take(slots - load.first_slot + 1, mode="clip")


def held(load: Load, slots: Ints) -> Floats:
    """The latest observed load as of each slot. The first observation also stands for the slots before it."""
    seen = np.flatnonzero(np.isfinite(load.percent))
    if not len(seen):
        return np.zeros(slots.shape)
    latest = np.maximum(np.searchsorted(seen, slots - load.first_slot, "right") - 1, 0)
    return load.percent[seen[latest]]


def repeat_last(load: Load, slots: Ints, steps: int) -> Floats:
    """A row for each slot, with its held load for each of so many steps."""
    return np.outer(held(load, slots), np.ones(steps))


def lagged(load: Load, slots: Ints, count: int) -> Floats:
    """A row for each slot: its held load and that of the slots before it, newest first."""
    return held(load, slots[:, None] - np.arange(count))


def training_slots(load: Load, step: int) -> Ints:
    """The origins with fresh load whose target, `step` slots on, was observed."""
    slots = load.first_slot + np.arange(len(load.percent) - step)
    fresh = np.isfinite(observed(load, slots - np.arange(_FRESH_SLOTS)[:, None])).any(axis=0)
    return slots[fresh & np.isfinite(load.percent[step:])]


def filtered(values: Floats, weights: Floats) -> Floats:
    """Each value replaced by a weighted sum of itself and those before it; `weights` are newest first."""
    padded = np.concatenate((np.full(len(weights) - 1, values[0]), values))
    return np.convolve(padded, weights, "valid")


def exponential_weights(gain: float, count: int) -> Floats:
    """Exponential smoothing with a finite memory, so that it never matters where a series starts."""
    weights = (1 - gain) ** np.arange(count, dtype=np.float64)
    return weights / float(weights.sum())


def running_error(forecasts: Floats, truth: Floats, step: int, count: int) -> Ints:
    """For each row of forecasts `step` ahead, the squared error summed over the `count` targets up to each slot.

    The sums are in whole small units: exact, so a tie falls the same way wherever the series starts.
    """
    squares = np.zeros(forecasts.shape, np.int64)
    errors = np.nan_to_num(forecasts[:, :-step] - truth[step:])
    squares[:, step:] = np.rint(_ERROR_UNITS_PER_SQUARED_PERCENT * errors**2)
    totals = np.cumsum(squares, axis=1)
    totals[:, count:] = totals[:, count:] - totals[:, :-count]
    return totals


class Estimate(NamedTuple):
    """A row for each origin, a column for each step. Errors are taken to be in proportion to `error_scale`."""

    percent: Floats
    error_scale: Floats | float = 1.0


class LoadParams(Params, frozen=True, kw_only=True):
    margins: tuple[tuple[float, float], ...] = ()
    """For each step, the 90% interval's ends beside the forecast, in units of the error scale. `fit` adds them."""
    fallback: str | None = None
    """Why the load did not allow a fit, if so."""


L = TypeVar("L", bound=LoadParams)


class LoadModel(Model[L]):
    """`learn` and `forecast` work on a bare `Load`, for any steps ahead; `fit` and `predict` add the intervals."""

    kind = "load"
    window_s = WEEK
    refit_every_s = DAY

    def __init__(self, steps: tuple[int, ...] = tuple(LOAD_STEPS.values())) -> None:
        self.steps = steps

    @abstractmethod
    def learn(self, load: Load) -> L: ...

    @abstractmethod
    def estimate(self, params: L, load: Load, slots: Ints) -> Estimate:
        """From ascending slots, each the last complete one at its origin."""

    def can_estimate(self, params: L) -> bool:
        """Whether stored parameters have the sizes that `estimate` needs."""
        return True

    def accepts(self, params: L) -> bool:
        return len(params.margins) == len(self.steps) and self.can_estimate(params)

    def forecast(self, params: L, load: Load, slots: Ints) -> Floats:
        """Percent for each slot and step, using no later slot; 0 until some load has been observed."""
        return self._clipped_estimate(params, load, slots).percent

    def _clipped_estimate(self, params: L, load: Load, slots: Ints) -> Estimate:
        percent = np.zeros((len(slots), len(self.steps)))
        error_scale = np.ones_like(percent)
        seen = np.isfinite(load.percent)
        if seen.any():
            begun = slots >= load.first_slot + seen.argmax()
            if begun.any():
                percent[begun], error_scale[begun] = self.estimate(params, load, slots[begun])
        return Estimate(np.clip(percent, 0, 100), error_scale)

    def fit(self, history: History, previous: L | None) -> L:
        load = history.load
        params = self.learn(load)
        slots = load.first_slot + np.flatnonzero(np.isfinite(load.percent))
        percent, error_scale = self._clipped_estimate(params, load, slots)
        errors = (observed(load, slots[:, None] + self.steps) - percent) / error_scale
        return replace(params, margins=tuple(_margins(column) for column in errors.T))

    def predict(self, params: L, history: History, origins_s: Ints) -> Columns:
        percent, error_scale = self._clipped_estimate(params, history.load, origins_s // SLOT_S)
        below, above = np.array(params.margins).T
        low = np.clip(percent + error_scale * below, 0, 100)
        high = np.clip(percent + error_scale * above, 0, 100)
        columns: Columns = {}
        for name, step in LOAD_STEPS.items():
            column = self.steps.index(step)
            columns |= {name: percent[:, column], f"{name}_low": low[:, column], f"{name}_high": high[:, column]}
        return columns


def has_shape(nested: Sequence[Any], *shape: int) -> bool:
    """Whether nested lists are an array of that shape."""
    return len(nested) == shape[0] and (len(shape) == 1 or all(has_shape(row, *shape[1:]) for row in nested))


def _margins(errors: Floats) -> tuple[float, float]:
    """The errors that 90% lay between, widened to include 0. Too few errors allow any load."""
    ordered = np.sort(errors[np.isfinite(errors)])
    if len(ordered) < MIN_ERRORS:
        return -100.0, 100.0
    tail = int(INTERVAL_TAIL * (len(ordered) + 1))
    return min(float(ordered[tail - 1]), 0.0), max(float(ordered[-tail]), 0.0)
