"""The distribution of the idle share of the time to each deadline.

Logistic regressions give the chance that the share reaches each of some thresholds. The quantiles that follow are
blended with those of what came after this hour on past days, by whichever mix has lost least on this host.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from idlecast.models.auto.features import FeatureList
from idlecast.models.auto.plans import present
from idlecast.models.auto.plans.grid import (
    DAY_HOURS,
    LOOK_BACK_DAYS,
    PAST_DAYS,
    WEEK_DAYS,
    HourGrid,
    SeasonalMeans,
    log_odds,
)
from idlecast.models.auto.plans.horizons import Inputs, interpolation, learnt_weights, prior_weights
from idlecast.models.auto.regression import MultiTaskLogistic, RegressionState, pack, packed_count, sigmoid, unpack
from idlecast.models.contract import DEADLINES_S, QUANTILE_LEVELS, Params
from idlecast.models.history import HOUR, Floats, Ints

SEASONAL_FEATURES = FeatureList(
    {
        # In log-odds: how often the threshold was reached from this hour on past days.
        "reached_before": 0.6,
        "threshold": -0.3,
        # In log-odds: the idle share that the weekday's profile expects, and how far the recent one lies from it.
        "weekday_profile": 0.4,
        "recent_profile": 0.2,
    }
)
FEATURE_COUNT = len(present.FEATURES) + len(SEASONAL_FEATURES)
DEADLINE_HOURS = np.array(DEADLINES_S) // HOUR
ANCHOR_HOURS = np.array([2, 8, 24, 168])
# The first and the last stand for none of the time and all of it, which are both common.
THRESHOLDS = np.array([0.002, 0.1, 0.25, 0.5, 0.65, 0.78, 0.88, 0.95, 0.998])
PAST_DAYS_SHARES = np.linspace(0, 1, 5)
"""The blends to choose from."""

_LEVELS = np.array(QUANTILE_LEVELS)
_SHARE_AT_KNOTS = np.array([0, 0, *THRESHOLDS[1:-1], 1, 1])
# Outcomes from neighbouring origins overlap, so a longer deadline has fewer independent ones and a higher penalty.
_OWN_RIDGE_PER_HOUR = 12
_SHARED_RIDGE_PER_HOUR = 3
_MIN_RIDGE_HOURS = 8
_PERSISTENCE_HOURS = 16
_PRIOR_DAYS = 0.2
_BLEND_SHARPNESS = 50
_BLEND_PRIOR_OUTCOMES = 2
_UNSEEN = 2  # sorts after every share


class IdleTimeState(Params, frozen=True):
    regressions: list[RegressionState]
    """One for each anchor, with a task for each threshold."""
    blend_losses: bytes
    """Decayed sums of pinball loss, by anchor, level and blend."""

    @classmethod
    def untrained(cls) -> "IdleTimeState":
        losses = np.zeros((len(ANCHOR_HOURS), len(_LEVELS), len(PAST_DAYS_SHARES)))
        return cls([RegressionState()] * len(ANCHOR_HOURS), pack(losses))

    def has_right_sizes(self) -> bool:
        return (
            len(self.regressions) == len(ANCHOR_HOURS)
            and all(state.has_shape(len(THRESHOLDS), FEATURE_COUNT) for state in self.regressions)
            and packed_count(self.blend_losses) == len(ANCHOR_HOURS) * len(_LEVELS) * len(PAST_DAYS_SHARES)
        )

    def losses(self) -> Floats:
        return unpack(self.blend_losses).reshape(len(ANCHOR_HOURS), len(_LEVELS), len(PAST_DAYS_SHARES))


class _Outcomes(NamedTuple):
    """By deadline and hour of the grid: the idle share that followed, and whether all that time was observed."""

    shares: Floats
    known: Floats


def _outcomes(grid: HourGrid, deadlines_hours: Ints) -> _Outcomes:
    hours = len(grid.idle_share)
    ends = np.minimum(np.arange(hours) + deadlines_hours[:, None], hours)
    lengths_s = HOUR * deadlines_hours[:, None]
    idle_s = grid.idle_total_s.take(ends) - grid.idle_total_s[:-1]
    observed_s = grid.observed_total_s.take(ends) - grid.observed_total_s[:-1]
    return _Outcomes(idle_s / lengths_s, 1.0 * (observed_s == lengths_s))


def _unsettled_days(deadline_hours: int) -> int:
    """How many of the days before an origin have an outcome that is not yet known."""
    return (deadline_hours - 1) // DAY_HOURS


def _reached_before(grid: HourGrid, outcomes: _Outcomes, deadlines_hours: Ints) -> Floats:
    """By deadline, threshold and origin: the weighted share of past days on which the threshold was reached."""
    days, hours_of_day = np.divmod(grid.origin_hours, DAY_HOURS)
    places = (days - LOOK_BACK_DAYS) * DAY_HOURS + hours_of_day
    shares = np.empty((len(deadlines_hours), len(THRESHOLDS), len(places)))
    for row, deadline_hours in enumerate(deadlines_hours.tolist()):
        unsettled_days = _unsettled_days(deadline_hours)
        past_days = slice(LOOK_BACK_DAYS - PAST_DAYS - unsettled_days, days[-1])
        long_run, recent, _ = grid.day_weights(unsettled_days)[:, WEEK_DAYS:, past_days]
        day_weights = (long_run + RECENT * recent)[: days[-1] + 1 - LOOK_BACK_DAYS]
        known = outcomes.known[row].reshape(-1, DAY_HOURS)[past_days]
        reached = known * outcomes.shares[row].reshape(-1, DAY_HOURS)[past_days] >= THRESHOLDS[:, None, None]
        counts = (day_weights @ reached.astype(np.float64)).reshape(len(THRESHOLDS), -1).take(places, axis=1)
        shares[row] = (counts + _PRIOR_DAYS / 2) / ((day_weights @ known).take(places) + _PRIOR_DAYS)
    return shares


RECENT = 1


def _expected_shares(grid: HourGrid, deadlines_hours: Ints) -> SeasonalMeans:
    """By deadline and origin. Past the first day, the profiles leave out the last week."""
    later = grid.means(grid.idle_share, grid.observed_share, skipped_days=WEEK_DAYS - 1)
    first_day_totals = grid.usual_idle_share.cumsum(axis=1)
    later_totals = later.cumsum(axis=1)
    before = grid.origin_hours - 1
    first_day_ends = before + np.minimum(deadlines_hours, DAY_HOURS)[:, None]
    sums = first_day_totals.take(first_day_ends, axis=1) - first_day_totals[:, None, before]
    sums += later_totals.take(before + deadlines_hours[:, None], axis=1) - later_totals.take(first_day_ends, axis=1)
    return SeasonalMeans(*sums / deadlines_hours[:, None])


def _inputs(grid: HourGrid, present_features: Floats, outcomes: _Outcomes, deadlines_hours: Ints) -> Inputs:
    """For tasks by deadline and threshold."""
    expected = _expected_shares(grid, deadlines_hours)
    weekday = log_odds(expected.weekday)[:, None]
    values = {
        "reached_before": log_odds(_reached_before(grid, outcomes, deadlines_hours)),
        "threshold": np.tile(log_odds(THRESHOLDS)[:, None], (len(deadlines_hours), 1, 1)),
        "weekday_profile": weekday,
        "recent_profile": log_odds(expected.recent)[:, None] - weekday,
    }
    return Inputs(present_features, [values[name] for name in SEASONAL_FEATURES.names])


def _logits(state: IdleTimeState, inputs: Inputs, deadlines_hours: Ints) -> Floats:
    prior = prior_weights(np.exp(-deadlines_hours / _PERSISTENCE_HOURS), SEASONAL_FEATURES.prior_weights)
    at_anchors = np.array([learnt_weights(each, len(THRESHOLDS), FEATURE_COUNT) for each in state.regressions])
    learnt = np.tensordot(interpolation(ANCHOR_HOURS, deadlines_hours), at_anchors, axes=1)
    return inputs.logits(prior[:, None] + learnt)


def _regression_quantiles(logits: Floats) -> Floats:
    """By deadline, level and origin, with the distribution function linear between thresholds."""
    deadlines, _, origins = logits.shape
    below = np.empty((len(_SHARE_AT_KNOTS), deadlines, origins))
    below[0] = 0
    below[1:-1] = sigmoid(-logits).transpose(1, 0, 2)
    below[-1] = 1
    for knot in range(2, len(below) - 1):  # the tasks are separate, so their chances may cross
        np.maximum(below[knot], below[knot - 1], out=below[knot])
    lower = (below[1:-1] < _LEVELS[:, None, None, None]).sum(axis=1, dtype=np.int8).astype(np.int64)
    places = lower * below[0].size + np.arange(below[0].size).reshape(deadlines, origins)
    at_lower = below.take(places)
    at_upper = below[1:].take(places)
    passed = (_LEVELS[:, None, None] - at_lower) / (at_upper - at_lower)
    quantiles: Floats = _SHARE_AT_KNOTS.take(lower) + passed * np.diff(_SHARE_AT_KNOTS).take(lower)
    return quantiles.transpose(1, 0, 2)


def _past_quantiles(grid: HourGrid, outcomes: _Outcomes, deadlines_hours: Ints) -> Floats:
    """By deadline, level and origin: of the outcomes from this hour on the latest settled days. 0 if there are none."""
    shares = np.where(outcomes.known, outcomes.shares, _UNSEEN).astype(np.float32)
    by_hour_and_day = np.ascontiguousarray(shares.reshape(len(shares), -1, DAY_HOURS).transpose(0, 2, 1))
    days, hours_of_day = np.divmod(grid.origin_hours, DAY_HOURS)
    first_days = days - PAST_DAYS - (deadlines_hours[:, None] - 1) // DAY_HOURS
    deadlines = np.arange(len(shares))[:, None]
    samples = sliding_window_view(by_hour_and_day, PAST_DAYS, axis=2)[deadlines, hours_of_day, first_days]
    samples.sort()
    seen_so_far = np.cumsum(by_hour_and_day < _UNSEEN, axis=2)
    counts = seen_so_far[deadlines, hours_of_day, first_days + PAST_DAYS - 1]
    counts -= seen_so_far[deadlines, hours_of_day, first_days - 1]
    ranks = (_LEVELS[:, None] * counts[:, None]).astype(np.int64)
    sample_starts = PAST_DAYS * np.arange(counts.size).reshape(len(shares), 1, -1)
    quantiles: Floats = (samples.take(sample_starts + ranks) * (counts[:, None] > 0)).astype(np.float64)
    return quantiles


def _past_days_weights(state: IdleTimeState) -> Floats:
    """By deadline and level: exponential weights on the blends, by how far each one's loss is above the least."""
    losses = state.losses()
    least = losses.min(axis=2, keepdims=True)
    prior_loss = _BLEND_PRIOR_OUTCOMES * ANCHOR_HOURS[:, None, None] * 0.03
    weights = np.exp(-_BLEND_SHARPNESS * (losses - least) / (least + prior_loss) - BP * PAST_DAYS_SHARES)
    at_anchors = weights @ PAST_DAYS_SHARES / weights.sum(axis=2)
    return interpolation(ANCHOR_HOURS, DEADLINE_HOURS) @ at_anchors


BP = 3


def idle_share_quantiles(state: IdleTimeState, grid: HourGrid, present_features: Floats) -> Floats:
    """By origin, deadline and level. The idle time never falls with the level or the deadline."""
    outcomes = _outcomes(grid, DEADLINE_HOURS)
    inputs = _inputs(grid, present_features, outcomes, DEADLINE_HOURS)
    regressed = _regression_quantiles(_logits(state, inputs, DEADLINE_HOURS))
    past = _past_quantiles(grid, outcomes, DEADLINE_HOURS)
    idle_hours = (regressed + _past_days_weights(state)[..., None] * (past - regressed)) * DEADLINE_HOURS[:, None, None]
    for level in range(1, len(_LEVELS)):
        np.maximum(idle_hours[:, level], idle_hours[:, level - 1], out=idle_hours[:, level])
    for deadline in range(1, len(DEADLINE_HOURS)):
        np.maximum(idle_hours[deadline], idle_hours[deadline - 1], out=idle_hours[deadline])
    shares: Floats = np.clip(idle_hours / DEADLINE_HOURS[:, None, None], 0, 1)
    return shares.transpose(2, 0, 1)


def update(
    state: IdleTimeState, grid: HourGrid, present_features: Floats, is_new: Floats, decay: float
) -> IdleTimeState:
    """`is_new` is the weight, by anchor and origin, of the outcomes that have come in since the last update."""
    outcomes = _outcomes(grid, ANCHOR_HOURS)
    inputs = _inputs(grid, present_features, outcomes, ANCHOR_HOURS)
    logits = _logits(state, inputs, ANCHOR_HOURS)
    shares = outcomes.shares[:, grid.origin_hours]
    sample_weights = is_new * outcomes.known[:, grid.origin_hours]

    regressions = []
    for anchor, hours in enumerate(np.maximum(ANCHOR_HOURS, _MIN_RIDGE_HOURS).tolist()):
        regression = MultiTaskLogistic(_OWN_RIDGE_PER_HOUR * hours, _SHARED_RIDGE_PER_HOUR * hours)
        at_anchor = Inputs(present_features, [values[anchor] for values in inputs.seasonal])
        updated = regression.update(
            state.regressions[anchor],
            logits=logits[anchor],
            features=at_anchor.design(len(THRESHOLDS)),
            targets=1.0 * (shares[anchor] >= THRESHOLDS[:, None]),
            sample_weights=sample_weights[anchor],
            decay=decay,
        )
        regressions.append(updated)

    regressed = _regression_quantiles(logits)[:, :, None]
    past = _past_quantiles(grid, outcomes, ANCHOR_HOURS)[:, :, None]
    errors = shares[:, None, None] - (regressed + PAST_DAYS_SHARES[:, None] * (past - regressed))
    pinball = errors * (_LEVELS[:, None, None] - (errors < 0))
    new_losses = (pinball @ sample_weights[:, None, :, None])[..., 0]
    return IdleTimeState(regressions, pack(decay * state.losses() + new_losses))
