"""A host's past as a table of days by hours, and the seasonal profiles that are read from it."""

from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from idlecast.models.auto.local_time import cumulative_seconds
from idlecast.models.history import DAY, HOUR, IDLE, OFF, UNKNOWN, Bools, Floats, History, Ints, is_weekend

DAY_HOURS = 24
WEEK_DAYS = 7
WEEK_HOURS = WEEK_DAYS * DAY_HOURS
PAST_DAYS = 56
LOOK_BACK_DAYS = PAST_DAYS + 2 * WEEK_DAYS
"""Profiles are wanted from a week before an origin, and may leave out the week before that."""
_LOOK_AHEAD_DAYS = WEEK_DAYS + 1

# Each profile is an exponentially weighted mean over past days, shrunk toward a prior with so many days' weight.
_OTHER_DAY_TYPE_WEIGHT = 0.2
_LONG_RUN_MEMORY_DAYS = 21
_LONG_RUN_PRIOR_DAYS = 0.05
_RECENT_MEMORY_DAYS = 3
_RECENT_PRIOR_DAYS = 0.4
_WEEKDAY_MEMORY_DAYS = 28
_WEEKDAY_PRIOR_DAYS = 0.9
_MIN_SHARE = 0.01  # keeps log-odds finite


class SeasonalMeans(NamedTuple):
    """The usual value at each hour: in the long run, in the last few days, and on this weekday."""

    long_run: Floats
    recent: Floats
    weekday: Floats


def log_odds(shares: Floats) -> Floats:
    margin = _MIN_SHARE / (1 - 2 * _MIN_SHARE)
    return np.log((shares + margin) / ((1 + margin) - shares))


class HourGrid:
    """Whole days of hours around some origins, in local time. Each hour starts `phase_s` after the clock's.

    The history may reach past an origin, so whoever reads the grid for it must keep to hours that had ended by then.
    """

    def __init__(self, history: History, origins_s: Ints, phase_s: int) -> None:
        self.history = history
        self.days = np.arange(origins_s[0] // DAY - LOOK_BACK_DAYS, origins_s[-1] // DAY + _LOOK_AHEAD_DAYS + 1)
        self.edges_s = self.days[0] * DAY + phase_s + HOUR * np.arange(len(self.days) * DAY_HOURS + 1)
        self.origin_hours = (origins_s - self.edges_s[0]) // HOUR
        """The hour that holds each origin."""
        self.idle_total_s = self._total_s(history.states == IDLE)
        self.observed_total_s = self._total_s(history.states != UNKNOWN)
        self.idle_share = np.diff(self.idle_total_s) / HOUR
        self.observed_share = np.diff(self.observed_total_s) / HOUR
        self._lag_days = self.days[:, None] - self.days
        weekend = is_weekend(self.days * DAY)
        self._day_type_weights = np.where(weekend[:, None] == weekend, 1, _OTHER_DAY_TYPE_WEIGHT)
        self._day_weights: dict[int, Floats] = {}

    def of_origins(self, rows: Bools) -> Self:
        """The same hours, for some of the origins."""
        fewer = copy(self)
        fewer.origin_hours = self.origin_hours[rows]
        return fewer

    def _total_s(self, counted: Bools) -> Floats:
        """Up to each edge. Rounded, so that a comparison comes out the same wherever the grid starts."""
        return np.rint(cumulative_seconds(self.history, counted, self.edges_s.astype(np.float64)))

    @cached_property
    def off_share(self) -> Floats:
        return np.diff(self._total_s(self.history.states == OFF)) / HOUR

    def day_weights(self, skipped_days: int) -> Floats:
        """By profile, day and earlier day. The `skipped_days` just before each day have no weight."""
        if skipped_days not in self._day_weights:
            ages = np.arange(PAST_DAYS + 2)
            usable = (ages > 0) & (ages <= PAST_DAYS)
            same_weekday = (ages + skipped_days) % WEEK_DAYS == 0
            memories_days = np.array([[_LONG_RUN_MEMORY_DAYS], [_RECENT_MEMORY_DAYS], [_WEEKDAY_MEMORY_DAYS]])
            by_age = usable * np.exp(-ages / memories_days)
            by_age[-1] *= same_weekday
            weights = by_age.take(self._lag_days[PAST_DAYS + WEEK_DAYS :] - skipped_days, axis=1, mode="clip")
            weights[:-1] *= self._day_type_weights[PAST_DAYS + WEEK_DAYS :]
            self._day_weights[skipped_days] = weights
        return self._day_weights[skipped_days]

    def means(
        self,
        values: Floats,
        weights: Floats,
        skipped_days: int,
        prior: float = 0.5,
        prior_days: float = _LONG_RUN_PRIOR_DAYS,
    ) -> Floats:
        """The `SeasonalMeans` of hourly values, as one array. They are 0 until a week before the first origin's day."""
        by_day = np.array([values * weights, weights]).reshape(2, -1, DAY_HOURS)
        day_weights = self.day_weights(skipped_days).reshape(-1, len(self.days))
        sums, counts = (day_weights @ by_day).reshape(2, len(SeasonalMeans._fields), -1)
        means = np.zeros((len(sums), len(values)))
        known = means[:, -sums.shape[1] :]
        known[0] = (sums[0] + prior_days * prior) / (counts[0] + prior_days)
        long_run_days = np.array([[_RECENT_PRIOR_DAYS], [_WEEKDAY_PRIOR_DAYS]])
        known[1:] = (sums[1:] + long_run_days * known[0]) / (counts[1:] + long_run_days)
        return means

    @cached_property
    def usual_idle_share(self) -> Floats:
        """Good for the day that follows an origin, and for any time before it."""
        return self.means(self.idle_share, self.observed_share, skipped_days=0)
