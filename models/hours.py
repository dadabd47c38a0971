"""Hourly indicators, derived from spells."""

from typing import NamedTuple

import numpy as np

from idlecast.models.history import HOUR, IDLE, Bools, Floats, History, Ints, ceil_div

AVAILABLE, PARTIAL, UNAVAILABLE = range(3)


class Hours(NamedTuple):
    """One entry for each hour. Only a `known` hour, observed throughout, may be trained on or scored."""

    starts_s: Ints
    observed_s: Ints
    known: Bools
    state: Ints
    fraction: Floats
    intervals: Ints
    mean_interval_s: Floats


def hours_from(history: History, starts_s: Ints) -> Hours:
    """The indicators of the hour that follows each start, which need not be a whole hour."""
    ends_s = starts_s + HOUR
    idle_s = history.seconds_in(IDLE, starts_s, ends_s)
    observed_s = history.seconds_observed(starts_s, ends_s)
    spells = history.spells(IDLE)
    touching = np.searchsorted(spells.starts_s, ends_s) - np.searchsorted(spells.ends_s, starts_s, "right")
    intervals = np.where(idle_s > 0, touching, 0)
    state = np.where(idle_s == HOUR, AVAILABLE, np.where(idle_s == 0, UNAVAILABLE, PARTIAL))
    mean_interval_s = idle_s / np.maximum(intervals, 1)
    return Hours(starts_s, observed_s, observed_s == HOUR, state, idle_s / HOUR, intervals, mean_interval_s)


def whole_hours(history: History, start_s: int, end_s: int) -> Hours:
    """The whole UTC hours that lie within [start_s, end_s]."""
    hour_numbers = np.arange(ceil_div(start_s, HOUR), end_s // HOUR, dtype=np.int64)
    return hours_from(history, hour_numbers * HOUR)
