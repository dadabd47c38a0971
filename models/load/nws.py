"""The Network Weather Service's family of forecasters."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.ar16 import AR16, AR16Params
from idlecast.models.load.base import (
    Estimate,
    LoadModel,
    LoadParams,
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
_MEMORY_SLOTS = max(MEAN_WINDOWS)


def _sorted_windows(values: Floats, size: int) -> Floats:
    padded = np.concatenate((np.full(size - 1, values[0]), values))
    return np.sort(sliding_window_view(padded, size))


def _running_mean(load: Load, slots: Ints) -> Floats:
    """Of all that the model's window has observed up to each slot."""
    seen = np.flatnonzero(np.isfinite(load.percent))
    counts = np.maximum(np.searchsorted(seen, slots - load.first_slot, "right"), 1)
    means: Floats = np.cumsum(load.percent[seen])[counts - 1] / counts
    return means


def _best_recently(forecasts: Floats, truth: Floats, step: int, judged: int) -> Floats:
    """At each slot, the forecast of the row with the least squared error over the last `judged` targets."""
    best: Ints = running_error(forecasts, truth, step, judged).argmin(axis=0)
    return forecasts[best, np.arange(len(truth))]


def level_members(load: Load, slots: Ints) -> dict[str, Floats]:
    """At consecutive slots, the members that give one figure for every horizon."""
    values = held(load, slots)
    truth = observed(load, slots)
    ordered = {size: _sorted_windows(values, size) for size in MEDIAN_WINDOWS}
    means = {f"mean-{size}": filtered(values, np.full(size, 1 / size)) for size in MEAN_WINDOWS}
    medians = {f"median-{size}": ordered[size][:, size // 2] for size in MEDIAN_WINDOWS}
    return {
        "last": values,
        "running-mean": _running_mean(load, slots),
        **means,
        **medians,
        "trimmed-mean": ordered[MEDIAN_WINDOWS[-1]][:, TRIMMED_EACH_END:-TRIMMED_EACH_END].mean(axis=1),
        **{f"smoothing-{gain}": filtered(values, exponential_weights(gain, _MEMORY_SLOTS)) for gain in SMOOTHING_GAINS},
        "adaptive-mean": _best_recently(np.array([*means.values()]), truth, 1, ADAPTING_SLOTS),
        "adaptive-median": _best_recently(np.array([*medians.values()]), truth, 1, ADAPTING_SLOTS),
    }


class NWSParams(LoadParams, frozen=True):
    ar: AR16Params


class NWS(LoadModel[NWSParams]):
    """Means, medians, smoothers and AR(16) all run all the time, and for each horizon the best of them answers.

    Formula: forecast = that of the member with the least squared error over the last day
    Reference: Wolski (1998), as Yuan and Bey describe it.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(NWS(), office(until_hour=12), digits=0)["load_5m"]
    59.0
    """

    name = "nws"
    summary = "the Network Weather Service family, selected by running error"

    def learn(self, load: Load) -> NWSParams:
        return NWSParams(AR16(self.steps).learn(load))

    def can_estimate(self, params: NWSParams) -> bool:
        return AR16(self.steps).can_estimate(params.ar)

    def estimate(self, params: NWSParams, load: Load, slots: Ints) -> Estimate:
        lead_in = JUDGED_SLOTS + max(self.steps) + ADAPTING_SLOTS + _MEMORY_SLOTS
        span = np.arange(slots[0] - lead_in, slots[-1] + 1)
        truth = observed(load, span)
        members = level_members(load, span).values()
        autoregressed = AR16(self.steps).forecast(params.ar, load, span)
        best = [
            _best_recently(np.array([*members, forecasts]), truth, step, JUDGED_SLOTS)
            for step, forecasts in zip(self.steps, autoregressed.T, strict=True)
        ]
        return Estimate(np.array(best).T[slots - span[0]])
