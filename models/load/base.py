"""What the papers' load models share: a gapless view of the load, daily refits, and intervals from past errors."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from idlecast.models.contract import LOAD_STEPS, Columns, Model, Params
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, History, Ints, Load

INTERVAL_TAIL = 0.05
FEWEST_ERRORS = 20
# An origin is trained on only if one of its last three slots was observed.
_FRESH_SLOTS = 3


def observed(load: Load, slots: Ints) -> Floats:
    """The load in each slot; NaN where there is none."""
    return np.concatenate(([np.nan], load.percent, [np.nan])).take(slots - load.first_slot + 1, mode="clip")


def held(load: Load, slots: Ints) -> Floats:
    """The latest observed load as of each slot. The first observation also stands for the slots before it."""
    seen = np.flatnonzero(np.isfinite(load.percent))
    if not len(seen):
        return np.zeros(slots.shape)
    return load.percent[seen[np.maximum(np.searchsorted(seen, slots - load.first_slot, "right") - 1, 0)]]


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
    return np.convolve(np.concatenate((np.full(len(weights) - 1, values[0]), values)), weights, "valid")


def exponential_weights(gain: float, count: int) -> Floats:
    """Exponential smoothing with a finite memory, so that it never matters where a series starts."""
    weights = (1 - gain) ** np.arange(count, dtype=np.float64)
    return weights / float(weights.sum())


def running_error(guesses: Floats, truth: Floats, step: int, count: int) -> Ints:
    """For each row of guesses `step` ahead, the squared error summed over the `count` targets up to each slot.

    The sums are in whole small units: exact, so a tie falls the same way wherever the series starts.
    """
    squares = np.zeros(guesses.shape, np.int64)
    squares[:, step:] = np.rint(1e4 * np.nan_to_num(guesses[:, :-step] - truth[step:]) ** 2)
    totals = np.cumsum(squares, axis=1)
    totals[:, count:] = totals[:, count:] - totals[:, :-count]
    return totals


class Estimate(NamedTuple):
    """A row for each origin, a column for each step. Errors are taken to be in proportion to `spread`."""

    percent: Floats
    spread: Floats | float = 1.0


class LoadModel(Model):
    """`learn` and `forecast` work on a bare `Load`, for any steps ahead; `fit` and `predict` add the intervals."""

    kind = "load"
    window_s = WEEK
    refit_every_s = DAY

    def __init__(self, steps: tuple[int, ...] = tuple(LOAD_STEPS.values())) -> None:
        self.steps = steps

    def learn(self, load: Load) -> Params:
        """Where the load does not allow a fit, "fallback" in the result says why."""
        return {}

    @abstractmethod
    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        """From ascending slots, each the last complete one at its origin."""

    def forecast(self, params: Params, load: Load, slots: Ints) -> Floats:
        """Percent for each slot and step, using no later slot; 0 until some load has been observed."""
        return self._bounded(params, load, slots).percent

    def _bounded(self, params: Params, load: Load, slots: Ints) -> Estimate:
        percent, spread = np.zeros((len(slots), len(self.steps))), np.ones((len(slots), len(self.steps)))
        seen = np.isfinite(load.percent)
        if seen.any() and (begun := slots >= load.first_slot + seen.argmax()).any():
            percent[begun], spread[begun] = self.estimate(params, load, slots[begun])
        return Estimate(np.clip(percent, 0, 100), spread)

    def fit(self, history: History, previous: Params | None) -> Params:
        load = history.load
        params = self.learn(load)
        slots = load.first_slot + np.flatnonzero(np.isfinite(load.percent))
        percent, spread = self._bounded(params, load, slots)
        errors = (observed(load, slots[:, None] + self.steps) - percent) / spread
        return params | {"margins": [_margins(column) for column in errors.T]}

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        percent, spread = self._bounded(params, history.load, origins_s // SLOT_S)
        low, high = (np.clip(percent + spread * margins, 0, 100) for margins in np.array(params["margins"]).T)
        return {
            name + end: figures[:, self.steps.index(step)]
            for name, step in LOAD_STEPS.items()
            for end, figures in (("", percent), ("_low", low), ("_high", high))
        }


def _margins(errors: Floats) -> tuple[float, float]:
    """The errors that 90% lay between, widened to include 0. Too few errors allow any load."""
    ordered = np.sort(errors[np.isfinite(errors)])
    if len(ordered) < FEWEST_ERRORS:
        return -100.0, 100.0
    tail = int(INTERVAL_TAIL * (len(ordered) + 1))
    return min(float(ordered[tail - 1]), 0.0), max(float(ordered[-tail]), 0.0)
