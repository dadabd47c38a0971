"""Reading a published forecast for a job that may be suspended: the idle time before a deadline.

`plan_rows.py` explains the first three arguments of each function.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.contract import DEADLINES_S, QUANTILE_LEVELS, START_HOURS
from idlecast.models.curve import Rows
from idlecast.models.history import HOUR, MINUTE, Floats, Ints
from idlecast.models.plan_rows import IDLE_MINUTES, IDLE_SUM, AgedPlans, in_batches

MAX_DEADLINE_S = DEADLINES_S[-1]

_KNOTS_S = np.array((0, *DEADLINES_S), np.float64)
_LEVELS = np.array((0, *QUANTILE_LEVELS))
_LEVEL_COLUMNS = np.arange(len(QUANTILE_LEVELS))[:, None]
_SHORTEST_BREAK_S = MINUTE
_MIN_PACE = 0.01  # idle time accrues at least this fast between two deadlines, even where none is expected


def _expected_idle_s(plans: AgedPlans, times_s: Floats) -> Floats:
    """From the start of hour 0, as far as the hourly chances reach."""
    hours = np.minimum(plans.hours(times_s), START_HOURS)
    hour = np.minimum(hours.astype(np.int64), START_HOURS - 1)
    before = plans.cells(IDLE_SUM, hour)
    after = plans.cells(IDLE_SUM, hour + 1)
    expected_s: Floats = (before + (hours - hour) * (after - before)) * HOUR
    return expected_s


def _total_quantiles_s(plans: AgedPlans, until_s: Floats) -> Floats:
    """By level and host: idle time from the issue. Between two deadlines it accrues when the host is likely idle."""
    upper = np.clip(np.searchsorted(_KNOTS_S, until_s), 1, len(DEADLINES_S))
    times_s = np.array([_KNOTS_S[upper - 1], until_s, _KNOTS_S[upper]])
    has_hourly_chances = _KNOTS_S[upper] < START_HOURS * HOUR
    start, reached, end = _MIN_PACE * times_s + has_hourly_chances * _expected_idle_s(plans, times_s)
    weight = (reached - start) / (end - start)
    # Knot k is row k - 1 of the quantiles, as no time at all is not published.
    later = plans.cells(IDLE_MINUTES, (upper - 1) * len(QUANTILE_LEVELS) + _LEVEL_COLUMNS)
    sooner = plans.cells(IDLE_MINUTES, np.maximum(upper - 2, 0) * len(QUANTILE_LEVELS) + _LEVEL_COLUMNS)
    quantiles_s: Floats = sooner * (MINUTE * (1 - weight) * (upper > 1)) + later * (MINUTE * weight)
    return quantiles_s


def _quantile_function_s(plans: AgedPlans, deadline_s: Floats) -> Floats:
    """By each of `_LEVELS` and host: idle time from now. Only the survival curve may promise all of the time."""
    until_s = np.minimum(plans.age_s + deadline_s, MAX_DEADLINE_S)
    spent_s = plans.age_s
    if not plans.idle.all():
        expected_s = _expected_idle_s(plans, plans.age_s) - _expected_idle_s(plans, np.zeros_like(until_s))
        unforeseen_s = np.maximum(plans.hours(plans.age_s) - START_HOURS, 0) * HOUR
        spent_s = np.where(plans.idle, plans.age_s, expected_s + unforeseen_s)

    free_s = until_s - plans.age_s
    for start_s, end_s in plans.quiet_ranges_s(until_s):
        free_s -= np.maximum(np.minimum(end_s, until_s) - np.maximum(start_s, plans.age_s), 0)
    most_s = np.minimum(free_s, deadline_s - _SHORTEST_BREAK_S)

    quantiles_s = np.zeros((len(_LEVELS), len(until_s)))
    quantiles_s[1:] = np.maximum(np.minimum(_total_quantiles_s(plans, until_s) - spent_s, most_s), 0)
    return quantiles_s


def _neighbours(quantiles_s: Floats, lower: Ints) -> tuple[Floats, Floats]:
    """Each host's quantile in the row `lower`, and in the next."""
    hosts = quantiles_s.shape[1]
    places = lower * hosts + np.arange(hosts)
    return quantiles_s.take(places), quantiles_s[1:].take(places)


def _chance(plans: AgedPlans, duration_s: Floats, deadline_s: Floats) -> Floats:
    quantiles_s = _quantile_function_s(plans, deadline_s)
    too_short = (quantiles_s < duration_s).sum(axis=0)
    upper = np.clip(too_short, 1, len(_LEVELS) - 1)
    lower_s, upper_s = _neighbours(quantiles_s, upper - 1)
    gap_s = upper_s - lower_s
    share = np.divide(duration_s - lower_s, gap_s, out=np.zeros(len(upper)), where=gap_s > 0)
    level = _LEVELS[upper - 1] + share * np.diff(_LEVELS)[upper - 1]
    with_breaks = plans.given_what_is_known(np.where(too_short < len(_LEVELS), 1 - level, 0))
    unbroken = plans.unbroken_chance(plans.age_s + duration_s)
    return np.where(duration_s <= deadline_s, np.maximum(with_breaks, unbroken), 0)


def _quantiles_s(levels: Floats, plans: AgedPlans, deadline_s: Floats) -> Floats:
    quantiles_s = _quantile_function_s(plans, deadline_s)
    places = np.interp(levels[:, None] * (1 - plans.ruled_out), _LEVELS, np.arange(len(_LEVELS)))
    lower = np.minimum(places.astype(np.int64), len(_LEVELS) - 2)
    lower_s, upper_s = _neighbours(quantiles_s, lower)
    with_breaks_s = lower_s + (places - lower) * (upper_s - lower_s)
    spell_ends_s = plans.curves.time_s(plans.hazard_so_far - np.log1p(-levels[:, None]))
    unbroken_s = np.minimum(spell_ends_s - plans.age_s, deadline_s)
    longer_s: Floats = np.maximum(with_breaks_s, plans.idle * unbroken_s)
    return longer_s.T


def deadline_chance(
    rows: Rows, age_s: ArrayLike, idle: ArrayLike, duration_s: ArrayLike, deadline_s: ArrayLike
) -> Floats:
    """Each host's chance that its idle time before the deadline reaches the duration.

    It is never below the chance of running unbroken from now, and is just that when there is no time to spare.
    """
    return in_batches(_chance, rows, age_s, idle, duration_s, deadline_s)


def idle_quantiles_s(
    rows: Rows, age_s: ArrayLike, idle: ArrayLike, deadline_s: ArrayLike, levels: Sequence[float]
) -> Floats:
    """By host and level: the idle time before the deadline that `deadline_chance` gives a chance of 1 - level."""
    return in_batches(partial(_quantiles_s, np.array(levels)), rows, age_s, idle, deadline_s)
