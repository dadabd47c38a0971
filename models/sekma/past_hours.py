"""The hours that lie behind an origin. They keep its minutes and seconds, so any second can be an origin."""

import numpy as np

from idlecast.models.contract import Columns
from idlecast.models.history import HOUR, IDLE, Bools, Floats, History, Ints
from idlecast.models.hours import AVAILABLE, PARTIAL, UNAVAILABLE, Hours, hours_from

INDICATORS = 2
_MAX_INTERVALS = HOUR / 2  # a second idle, a second not


def hours_at(history: History, starts_s: Ints) -> Hours:
    """`hours_from` for starts of any shape, without summing the spells that lie before them all."""
    return hours_from(history.since(int(starts_s.min(initial=history.end_s))), starts_s)


def recent_hours(history: History, origins_s: Ints, count: int) -> Hours:
    """Column k is the hour that ended k hours before each origin."""
    return hours_at(history, origins_s[:, None] - HOUR * np.arange(1, count + 1))


def same_local_time(history: History, origins_s: Ints, back_s: Ints) -> tuple[Ints, Bools]:
    """When the host's clock showed `back_s` less than at each origin, and whether it ever did."""
    clock = history.clock
    latest_s = origins_s[:, None] - HOUR
    local_s = clock.local(origins_s)[:, None] - back_s
    starts_s = origins_s[:, None] - back_s
    for _ in range(2):  # the first guess may fall on the wrong side of a change of offset
        starts_s = np.minimum(local_s - clock.offset_at(starts_s), latest_s)
    return starts_s, clock.local(starts_s) == local_s


def last_hour(history: History, origins_s: Ints) -> Hours:
    """The hour before each origin, judged by its observed part. With none, the state at the origin stands in."""
    hour = hours_at(history, origins_s - HOUR)
    idle_now = history.state_at(origins_s) == IDLE
    idle_s = np.rint(hour.fraction * HOUR)
    fraction = np.where(hour.observed_s > 0, idle_s / np.maximum(hour.observed_s, 1), idle_now)
    state = np.where(fraction == 1, AVAILABLE, np.where(fraction == 0, UNAVAILABLE, PARTIAL))
    intervals = np.where(state == PARTIAL, hour.intervals, state == AVAILABLE)
    mean_interval_s = HOUR * fraction / np.maximum(intervals, 1)
    return hour._replace(state=state, fraction=fraction, intervals=intervals, mean_interval_s=mean_interval_s)


def indicators_of(hours: Hours) -> Floats:
    """Sekma's two variables in a last axis: the number of idle intervals and their mean length in hours."""
    return np.stack((hours.intervals, hours.mean_interval_s / HOUR), axis=-1)


def known_indicators(hours: Hours) -> Floats:
    """The same, but NaN for an hour that was not observed throughout."""
    return np.where(hours.known[..., None], indicators_of(hours), np.nan)


def indicator_columns(indicators: Floats) -> Columns:
    """The contract's columns. The idle fraction is the product of the two variables."""
    intervals, mean_hours = np.clip(indicators, 0, (_MAX_INTERVALS, 1)).T
    fraction = np.minimum(intervals * mean_hours, 1)
    return {"fraction": fraction, "intervals": intervals, "mean_interval_s": mean_hours * HOUR}
