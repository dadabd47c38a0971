"""The Network Weather Service's forecasters (Wolski 1998), as Yuan and Bey describe them.

Every member runs all the time. For each horizon, the one with the least squared error over the last day answers.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.ar16 import AR16
from idlecast.models.load.base import (
    Estimate,
    LoadModel,
    exponential_weights,
    filtered,
    held,
    observed,
    running_error,
)

JUDGED_SLOTS = 288
MEAN_WINDOWS = (3, 6, 12, 24, 48, 144)
MEDIAN_WINDOWS = (3, 7, 15, 31)
TRIMMED_EACH_END = 6  # of the longest median's window
SMOOTHING_GAINS = (0.05, 0.15, 0.3, 0.6)
ADAPTING_SLOTS = 12
_MEMORY = max(MEAN_WINDOWS)


def _sorted_windows(values: Floats, size: int) -> Floats:
    return np.sort(sliding_window_view(np.concatenate((np.full(size - 1, values[0]), values)), size))


def _running_mean(load: Load, slots: Ints) -> Floats:
    """Of all that the model's window has observed up to each slot."""
    seen = np.flatnonzero(np.isfinite(load.percent))
    counts = np.maximum(np.searchsorted(seen, slots - load.first_slot, "right"), 1)
    means: Floats = np.cumsum(load.percent[seen])[counts - 1] / counts
    return means


def _least_wrong(guesses: Floats, truth: Floats, step: int, judged: int) -> Floats:
    best: Ints = running_error(guesses, truth, step, judged).argmin(axis=0)
    return guesses[best, np.arange(len(truth))]


def level_members(load: Load, slots: Ints) -> dict[str, Floats]:
    """At consecutive slots, the members that give one figure for every horizon."""
    values, truth = held(load, slots), observed(load, slots)
    ordered = {size: _sorted_windows(values, size) for size in MEDIAN_WINDOWS}
    means = {f"mean-{size}": filtered(values, np.full(size, 1 / size)) for size in MEAN_WINDOWS}
    medians = {f"median-{size}": ordered[size][:, size // 2] for size in MEDIAN_WINDOWS}
    return {
        "last": values,
        "running-mean": _running_mean(load, slots),
        **means,
        **medians,
        "trimmed-mean": ordered[MEDIAN_WINDOWS[-1]][:, TRIMMED_EACH_END:-TRIMMED_EACH_END].mean(axis=1),
        **{f"smoothing-{gain}": filtered(values, exponential_weights(gain, _MEMORY)) for gain in SMOOTHING_GAINS},
        "adaptive-mean": _least_wrong(np.array([*means.values()]), truth, 1, ADAPTING_SLOTS),
        "adaptive-median": _least_wrong(np.array([*medians.values()]), truth, 1, ADAPTING_SLOTS),
    }


class NWS(LoadModel):
    def learn(self, load: Load) -> Params:
        return {"ar": AR16(self.steps).learn(load)}

    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        lead_in = JUDGED_SLOTS + max(self.steps) + ADAPTING_SLOTS + _MEMORY
        span = np.arange(slots[0] - lead_in, slots[-1] + 1)
        truth, members = observed(load, span), level_members(load, span).values()
        autoregressed = AR16(self.steps).forecast(params["ar"], load, span)
        best = [
            _least_wrong(np.array([*members, guesses]), truth, step, JUDGED_SLOTS)
            for step, guesses in zip(self.steps, autoregressed.T, strict=True)
        ]
        return Estimate(np.array(best).T[slots - span[0]])
