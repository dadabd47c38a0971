"""The distribution of the idle share of the time to each deadline, by distribution regression.

A logistic regression gives the chance that the share reaches each of some thresholds, and quantiles are read off.
"""

import numpy as np

from idlecast.models.auto.counting import Float32s, quantised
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
from idlecast.models.auto.regression import MultiTaskLogistic, RegressionState, sigmoid
from idlecast.models.contract import DEADLINES_S, QUANTILE_LEVELS
from idlecast.models.history import HOUR, Floats, Ints

SEASONAL_FEATURES = FeatureList(
    {
        # In log-odds: how often the threshold was reached from this hour on past days.
        "reached_before": 0.3,
        "reached_on_this_weekday": 0.3,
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
THRESHOLDS = np.array([0.002, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 0.998])

_LEVELS = np.array(QUANTILE_LEVELS)
_SHARE_AT_KNOTS = np.array([0, 0, *THRESHOLDS[1:-1], 1, 1])
# Outcomes from neighbouring origins overlap, so a longer deadline has fewer independent ones and a higher penalty.
_OWN_RIDGE_PER_HOUR = 25
_SHARED_RIDGE_PER_HOUR = 6
_MIN_RIDGE_HOURS = 8
_PERSISTENCE_HOURS = 16
_PRIOR_DAYS = 0.2
_WEEKDAY_PRIOR_DAYS = 0.9
_ANCHOR_SHARES = interpolation(ANCHOR_HOURS, DEADLINE_HOURS)
_UNKNOWN_SHARE = -1


def _outcomes(grid: HourGrid, deadlines_hours: Ints) -> Floats:
    """By deadline and hour of the grid: the idle share that followed, if all that time was observed."""
    shares = np.full((len(deadlines_hours), len(grid.idle_share)), _UNKNOWN_SHARE, np.float64)
    for row, hours in enumerate(deadlines_hours.tolist()):
        idle_s = grid.idle_total_s[hours:] - grid.idle_total_s[:-hours]
        observed_s = grid.observed_total_s[hours:] - grid.observed_total_s[:-hours]
        np.divide(idle_s, observed_s, out=shares[row, : len(idle_s)], where=observed_s == hours * HOUR)
    return shares


def _unsettled_days(deadline_hours: int) -> int:
    """How many of the days before an origin have an outcome that is not yet known."""
    return (deadline_hours - 1) // DAY_HOURS


def _weekday_sums(weights: Float32s, by_day: Float32s, first_day: int) -> Float32s:
    """`weights @ by_day` a week at a time, which skips the zeros between one weekday and the next.

    The first row of weights is for the row `first_day`. The sums may run on to the end of the last week.
    """
    from_day = first_day % WEEK_DAYS
    weeks = (len(by_day) - from_day) // WEEK_DAYS
    by_week = by_day[from_day : from_day + weeks * WEEK_DAYS].reshape(weeks, -1)
    sums: Float32s = weights[::WEEK_DAYS, from_day::WEEK_DAYS][:, :weeks] @ by_week
    return sums.reshape(-1, by_day.shape[1])


def _reached_before(grid: HourGrid, outcomes: Floats, deadlines_hours: Ints) -> tuple[Floats, Floats]:
    """By deadline, threshold and origin: how often it was reached from this hour on past days, and on this weekday."""
    days, hours_of_day = np.divmod(grid.origin_hours, DAY_HOURS)
    origin_days = slice(WEEK_DAYS, days[-1] + 1 - PAST_DAYS - WEEK_DAYS)
    # A share is at least 0 if it is known, so the first threshold counts the days that were.
    thresholds = np.repeat(np.append(0, THRESHOLDS), DAY_HOURS)
    places = (
        (days - LOOK_BACK_DAYS) * len(thresholds) + hours_of_day + np.arange(0, len(thresholds), DAY_HOURS)[:, None]
    )
    shares_by_day = outcomes.reshape(len(deadlines_hours), -1, DAY_HOURS)
    counts = np.empty((2, len(deadlines_hours), *places.shape))
    for row, deadline_hours in enumerate(deadlines_hours.tolist()):
        unsettled_days = _unsettled_days(deadline_hours)
        past_days = slice(LOOK_BACK_DAYS - PAST_DAYS - unsettled_days, days[-1])
        long_run, recent, weekday = quantised(grid.day_weights(unsettled_days)[:, origin_days, past_days])
        reached = (np.tile(shares_by_day[row, past_days], len(places)) >= thresholds).astype(np.float32)
        counts[0, row] = ((long_run + recent) @ reached).take(places)
        counts[1, row] = _weekday_sums(weekday, reached, PAST_DAYS + unsettled_days).take(places)
    on_any_day = (counts[0, :, 1:] + _PRIOR_DAYS / 2) / (counts[0, :, :1] + _PRIOR_DAYS)
    on_this_weekday = (counts[1, :, 1:] + _WEEKDAY_PRIOR_DAYS * on_any_day) / (counts[1, :, :1] + _WEEKDAY_PRIOR_DAYS)
    return on_any_day, on_this_weekday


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


def _inputs(grid: HourGrid, present_features: Floats, outcomes: Floats, deadlines_hours: Ints) -> Inputs:
    """For tasks by deadline and threshold."""
    expected = _expected_shares(grid, deadlines_hours)
    on_any_day, on_this_weekday = _reached_before(grid, outcomes, deadlines_hours)
    weekday = log_odds(expected.weekday)[:, None]
    values = {
        "reached_before": log_odds(on_any_day),
        "reached_on_this_weekday": log_odds(on_this_weekday),
        "threshold": np.tile(log_odds(THRESHOLDS)[:, None], (len(deadlines_hours), 1, 1)),
        "weekday_profile": weekday,
        "recent_profile": log_odds(expected.recent)[:, None] - weekday,
    }
    return Inputs(present_features, [values[name] for name in SEASONAL_FEATURES.names])


def _logits(states: list[RegressionState], inputs: Inputs, deadlines_hours: Ints, anchor_shares: Floats) -> Floats:
    prior = prior_weights(np.exp(-deadlines_hours / _PERSISTENCE_HOURS), SEASONAL_FEATURES.prior_weights)
    at_anchors = np.array([learnt_weights(state, len(THRESHOLDS), FEATURE_COUNT) for state in states])
    return inputs.logits(prior[:, None] + np.tensordot(anchor_shares, at_anchors, axes=1))


def _quantiles(logits: Floats) -> Floats:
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


def idle_share_quantiles(states: list[RegressionState], grid: HourGrid, present_features: Floats) -> Floats:
    """By origin, deadline and level. There is a state for each anchor, with a task for each threshold."""
    inputs = _inputs(grid, present_features, _outcomes(grid, DEADLINE_HOURS), DEADLINE_HOURS)
    shares = _quantiles(_logits(states, inputs, DEADLINE_HOURS, _ANCHOR_SHARES))
    for later in range(1, len(DEADLINE_HOURS)):  # more time never holds less idle time
        from_sooner = shares[later - 1] * (DEADLINE_HOURS[later - 1] / DEADLINE_HOURS[later])
        np.maximum(shares[later], from_sooner, out=shares[later])
    return shares.transpose(2, 0, 1)


def update(
    states: list[RegressionState], grid: HourGrid, present_features: Floats, is_new: Floats, decay: float
) -> list[RegressionState]:
    """`is_new` is the weight, by anchor and origin, of the outcomes that have come in since the last update."""
    outcomes = _outcomes(grid, ANCHOR_HOURS)
    inputs = _inputs(grid, present_features, outcomes, ANCHOR_HOURS)
    logits = _logits(states, inputs, ANCHOR_HOURS, np.eye(len(ANCHOR_HOURS)))
    updated = []
    for anchor, ridge_hours in enumerate(np.maximum(ANCHOR_HOURS, _MIN_RIDGE_HOURS).tolist()):
        regression = MultiTaskLogistic(_OWN_RIDGE_PER_HOUR * ridge_hours, _SHARED_RIDGE_PER_HOUR * ridge_hours)
        at_anchor = Inputs(present_features, [values[anchor] for values in inputs.seasonal])
        shares = outcomes[anchor, grid.origin_hours]
        state = regression.update(
            states[anchor],
            logits=logits[anchor],
            features=at_anchor.design(len(THRESHOLDS)),
            targets=1.0 * (shares >= THRESHOLDS[:, None]),
            sample_weights=is_new[anchor] * (shares != _UNKNOWN_SHARE),
            decay=decay,
        )
        updated.append(state)
    return updated
