"""A ridge regression for each step ahead, on the load's recent shape and its daily and weekly profile."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec import field

from idlecast.models.auto.features import FeatureList
from idlecast.models.auto.regression import pack, packed_count, unpack
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, Ints, Load
from idlecast.models.load.base import (
    Estimate,
    LoadModel,
    LoadParams,
    exponential_weights,
    filtered,
    observed,
    training_slots,
)

# All are in percent, and numbers are in slots. Every prior weight is 0: before any fit, the baseline stands.
FEATURES = FeatureList(
    {
        # The last three changes, negated; then means and extremes, less the present load.
        "change_1": 0,
        "change_2": 0,
        "change_3": 0,
        "mean_6": 0,
        "mean_12": 0,
        "mean_24": 0,
        "mean_48": 0,
        "mean_96": 0,
        "mean_288": 0,
        "hour_min": 0,
        "hour_max": 0,
        # Small moves tend to go on, and jumps do not.
        "jump_size": 0,
        "small_move_1": 0,
        "small_move_3": 0,
        "small_gap_to_hour_mean": 0,
        # The gap to the week's mean. A long stay on one side of it differs from a short one.
        "newly_below_2": 0,
        "newly_below_8": 0,
        "newly_below_32": 0,
        "newly_above_2": 0,
        "newly_above_8": 0,
        "newly_above_32": 0,
        "gap": 0,
        "gap_size": 0,
        "gap_x_volatility": 0,
        # How far from the week's mean the load usually is, at the origin's time of day and at the target's.
        "origin_slot_profile": 0,
        "origin_hour_profile": 0,
        "origin_weekday_profile": 0,
        "target_slot_profile": 0,
        "target_hour_profile": 0,
        "target_weekday_profile": 0,
    }
)

_SLOTS_PER_HOUR = 12
_SLOTS_PER_DAY = DAY // SLOT_S
_SLOTS_PER_WEEK = WEEK // SLOT_S
_MEAN_SPANS = (6, 12, 24, 48, 96, _SLOTS_PER_DAY)
_SIDE_MEMORY_SLOTS = (2, 8, 32)
_SMALL_MOVE_PERCENT = 3
_SMALL_DRIFT_PERCENT = 5
_ABOVE_MEAN_TOLERANCE = 1e-6
_VOLATILITY_WEIGHTS = exponential_weights(1 / 48, 144)
_GAP_PER_VOLATILITY = 5
_REVERSION_SLOTS = 100  # in the baseline, the load returns to its mean over about eight hours
_STALE_SLOTS = 12

_DAYS_BACK = np.arange(1, 22)[:, None]
_PROFILE_MEMORY_DAYS = 14
_SAME_WEEKDAY_WEIGHT = 2
_DAY_WEIGHTS = np.exp(-_DAYS_BACK / _PROFILE_MEMORY_DAYS) * np.where(_DAYS_BACK % 7 == 0, _SAME_WEEKDAY_WEIGHT, 1)
_PROFILE_PRIOR_DAYS = 1 / 3

_MEMORY_SLOTS = 13 * _SLOTS_PER_WEEK
_PENALTY_SLOTS = 100  # one step ahead, in slots' worth of data
_PENALTY_STEP_EXPONENT = 0.7  # errors overlap more the further ahead they lie, so the same slots hold less evidence
_MIN_MEAN_SQUARE = 0.01
_WEIGHT_DIGITS = 6
# The sums of products are over the features, then the target, then a constant.
_TARGET = len(FEATURES)
_CONSTANT = len(FEATURES) + 1
_COLUMNS = len(FEATURES) + 2


class _Profile(NamedTuple):
    span_slots: int
    every_days: int


_PROFILES = {"slot_profile": _Profile(1, 1), "hour_profile": _Profile(13, 1), "weekday_profile": _Profile(5, 7)}


class _Series:
    """The load up to some slot, indexed from its first. In a gap, the last value fades to the week's mean."""

    def __init__(self, load: Load, last_slot: int) -> None:
        percent = observed(load, np.arange(load.first_slot, last_slot + 1))
        seen = np.isfinite(percent)
        index = np.arange(len(percent))
        self._totals = np.append(0, np.cumsum(np.where(seen, percent, 0)))
        self._counts = np.append(0, np.cumsum(seen))

        last_seen = np.maximum.accumulate(seen * index)
        last_value = np.nan_to_num(percent[last_seen])
        self.week_mean = self._mean(index, _SLOTS_PER_WEEK, last_value)
        freshness = np.exp((last_seen - index) / _STALE_SLOTS)
        self.percent = self.week_mean + (last_value - self.week_mean) * freshness

        above_mean = self.percent > self.week_mean + _ABOVE_MEAN_TOLERANCE
        crossed_mean = np.append(False, above_mean[1:] != above_mean[:-1])
        self._slots_since_crossing = index - np.maximum.accumulate(crossed_mean * index)

    def _sums(self, index: Ints, span: int) -> tuple[Floats, Ints]:
        """The total and the number of the observations in the `span` slots that end with each index."""
        first = np.maximum(index + 1 - span, 0)
        after = np.maximum(index + 1, 0)
        return self._totals[after] - self._totals[first], self._counts[after] - self._counts[first]

    def _mean(self, index: Ints, span: int, default: Floats) -> Floats:
        total, count = self._sums(index, span)
        return np.where(count > 0, total / np.maximum(count, 1), default)

    def _volatility(self, index: Ints) -> Floats:
        first = max(int(index[0]) - len(_VOLATILITY_WEIGHTS), 0)
        changes = np.abs(np.diff(self.percent[first:], prepend=self.percent[first]))
        return filtered(changes, _VOLATILITY_WEIGHTS)[index - first]

    def shape_features(self, index: Ints) -> dict[str, Floats]:
        lags = self.percent.take(index - np.arange(_SLOTS_PER_HOUR)[:, None], mode="clip")
        now = lags[0]
        features = {f"change_{lag}": lags[lag] - lags[lag - 1] for lag in (1, 2, 3)}
        features |= {f"mean_{span}": self._mean(index, span, now) - now for span in _MEAN_SPANS}
        features["hour_min"] = lags.min(axis=0) - now
        features["hour_max"] = lags.max(axis=0) - now

        features["jump_size"] = np.abs(now - lags[1])
        features["small_move_1"] = (now - lags[1]).clip(-_SMALL_MOVE_PERCENT, _SMALL_MOVE_PERCENT)
        features["small_move_3"] = (now - lags[3]).clip(-_SMALL_DRIFT_PERCENT, _SMALL_DRIFT_PERCENT)
        features["small_gap_to_hour_mean"] = features["mean_12"].clip(-_SMALL_DRIFT_PERCENT, _SMALL_DRIFT_PERCENT)

        gap = self.week_mean[index] - now
        for memory in _SIDE_MEMORY_SLOTS:
            newness = np.exp(-self._slots_since_crossing[index] / memory)
            features[f"newly_below_{memory}"] = newness * np.maximum(gap, 0)
            features[f"newly_above_{memory}"] = newness * np.minimum(gap, 0)
        features["gap"] = gap
        features["gap_size"] = np.abs(gap)
        relative_volatility = self._volatility(index) / (np.abs(gap) / _GAP_PER_VOLATILITY + 1)
        features["gap_x_volatility"] = gap * np.tanh(relative_volatility)
        return features

    def profile_features(self, prefix: str, index: Ints, step: int) -> dict[str, Floats]:
        """Days are 288 slots apart, so a profile slips by an hour for a while when the clocks change."""
        features = {}
        for name, (span, every_days) in _PROFILES.items():
            days = slice(every_days - 1, None, every_days)
            total, count = self._sums(index + step + span // 2 - _SLOTS_PER_DAY * _DAYS_BACK[days], span)
            excess = (_DAY_WEIGHTS[days] * (total - count * self.week_mean[index])).sum(axis=0)
            weight = (_DAY_WEIGHTS[days] * count).sum(axis=0)
            features[f"{prefix}_{name}"] = excess / (weight + span * _PROFILE_PRIOR_DAYS)
        return features


def _ridge_weights(products: Floats, step: int) -> list[float]:
    """Each feature's penalty lies halfway between its own mean square and that of all."""
    gram = products[:_TARGET, :_TARGET]
    mean_squares = gram.diagonal() / max(products[_CONSTANT, _CONSTANT], 1)
    scales = (mean_squares + mean_squares.mean()) / 2 + _MIN_MEAN_SQUARE
    penalty = _PENALTY_SLOTS * step**_PENALTY_STEP_EXPONENT * np.diag(scales)
    weights: list[float] = np.linalg.solve(gram + penalty, products[:_TARGET, _TARGET]).round(_WEIGHT_DIGITS).tolist()
    return weights


class RidgeParams(LoadParams, frozen=True):
    """For each step, the packed sums of products up to `last_slot` and the weights. Empty before any load."""

    last_slot: int | None = field(default=None, name="slot")
    sums: tuple[bytes, ...] = ()
    weights: tuple[list[float], ...] = ()


class LoadRidge(LoadModel[RidgeParams]):
    window_s = 4 * WEEK

    def _designs(self, load: Load, slots: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For each step: the prior forecast at each slot, and the features that correct it."""
        series = _Series(load, int(slots[-1]))
        index = slots - load.first_slot
        week_mean = series.week_mean[index]
        at_origin = series.shape_features(index) | series.profile_features("origin", index, 0)
        for step in self.steps:
            baseline = week_mean + (series.percent[index] - week_mean) * np.exp(-step / _REVERSION_SLOTS)
            features = FEATURES.stack(at_origin | series.profile_features("target", index, step), slots.shape)
            yield baseline + FEATURES.prior_sum(features), features

    def can_estimate(self, params: RidgeParams) -> bool:
        steps = 0 if params.last_slot is None else len(self.steps)
        sums_fit = [packed_count(sums) for sums in params.sums] == [_COLUMNS**2] * steps
        return sums_fit and [len(weights) for weights in params.weights] == [len(FEATURES)] * steps

    def learn(self, load: Load) -> RidgeParams:
        return self.update(RidgeParams(), load)

    def update(self, params: RidgeParams, load: Load) -> RidgeParams:
        """Adds the targets observed since `params` were learnt to their running sums, which decay."""
        learnt_slot = load.first_slot if params.last_slot is None else params.last_slot
        slots = training_slots(load, 0)
        slots = slots[slots > learnt_slot - max(self.steps)]
        if not len(slots):
            return params
        sums = []
        weights = []
        for number, (baseline, features) in enumerate(self._designs(load, slots)):
            step = self.steps[number]
            targets = observed(load, slots + step) - baseline
            new = np.isfinite(targets) & (slots + step > learnt_slot)
            table = np.vstack([features, targets, np.ones(len(slots))])[:, new]
            products = table @ table.T
            if params.sums:
                decay = np.exp((learnt_slot - slots[-1]) / _MEMORY_SLOTS)
                products += decay * unpack(params.sums[number]).reshape(products.shape)
            sums.append(pack(products))
            weights.append(_ridge_weights(products, step))
        return RidgeParams(int(slots[-1]), tuple(sums), tuple(weights))

    def estimate(self, params: RidgeParams, load: Load, slots: Ints) -> Estimate:
        columns = []
        for number, (baseline, features) in enumerate(self._designs(load, slots)):
            correction = np.array(params.weights[number]) @ features if params.weights else 0
            columns.append(baseline + correction)
        return Estimate(np.array(columns).T)
