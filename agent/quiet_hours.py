"""Quiet hours: local times at which the host counts as busy, and which its forecast respects."""

from collections.abc import Callable, Iterable

import numpy as np
from msgspec.structs import replace

from idlecast.agent.weekly_times import DAY_MINUTES, WEEK_MINUTES, minutes_of_week
from idlecast.models.contract import DEADLINES_S, MAX_CURVE_POINTS, OUTLOOK_HOURS, START_HOURS
from idlecast.models.curve import lasting_chance
from idlecast.models.curve_rows import curve_row
from idlecast.models.forecast import MAX_QUIET_RANGES, NextHour, Plans, Prediction, Survival
from idlecast.models.history import HOUR, MINUTE, WEEK, Ints
from idlecast.models.packing import pack_minutes, pack_points, unpack_minutes, unpack_points

_HOUR_MINUTES = HOUR // MINUTE
_EPOCH_AFTER_MONDAY_MINUTES = 3 * DAY_MINUTES


class QuietHours:
    """Rules such as `22:00-07:00` or `Mon-Fri 09:00-17:00`. A range that passes midnight starts on the days named."""

    def __init__(self, rules: Iterable[str]) -> None:
        self._quiet = bytearray(WEEK_MINUTES)
        for rule in rules:
            for minute in minutes_of_week(rule):
                self._quiet[minute] = 1

    def covers(self, local_s: float) -> bool:
        return bool(self._quiet[(int(local_s // MINUTE) + _EPOCH_AFTER_MONDAY_MINUTES) % WEEK_MINUTES])

    def _ranges_s(self, at_s: int, offset_at: Callable[[float], int]) -> Ints:
        """A row for each quiet range in the next week: its start and its end, in seconds from `at_s`."""
        minutes_s = (at_s // MINUTE + np.arange(WEEK_MINUTES + 1)) * MINUTE
        local_minutes = (minutes_s + _offsets_s(minutes_s, offset_at)) // MINUTE
        quiet = np.frombuffer(self._quiet, np.bool_)[(local_minutes + _EPOCH_AFTER_MONDAY_MINUTES) % WEEK_MINUTES]
        changes = np.flatnonzero(np.diff(quiet, prepend=False, append=False))
        ranges_s = np.clip(minutes_s[0] + MINUTE * changes - at_s, 0, WEEK).reshape(-1, 2)
        nonempty_s: Ints = ranges_s[ranges_s[:, 0] < ranges_s[:, 1]]
        return nonempty_s

    def limit(self, prediction: Prediction, at_s: int, offset_at: Callable[[float], int]) -> Prediction:
        """Caps each part at what quiet hours leave. A cap, not a factor: the models may have learned them too."""
        if not any(self._quiet):
            return prediction
        ranges_s = self._ranges_s(at_s, offset_at)
        if prediction.plans:
            prediction = replace(prediction, plans=_limit_plans(prediction.plans, ranges_s))
        if not len(ranges_s) or ranges_s[0, 0] > OUTLOOK_HOURS * HOUR:
            return prediction
        ends_in_s = int(ranges_s[0, 0])
        hour_edges_s = HOUR * np.arange(OUTLOOK_HOURS + 1)
        free = (np.diff(_free_s(ranges_s, hour_edges_s)) / HOUR).round(4).tolist()
        survival = prediction.survival
        safe_s = prediction.safe_s
        outlook = prediction.outlook
        if survival:
            survival = _limit_survival(survival, ends_in_s)
        return replace(
            prediction,
            survival=survival,
            safe_s=None if safe_s is None else min(safe_s, ends_in_s),
            outlook=outlook and tuple(map(min, outlook, free)),
            next_hour={name: _limit_hour(hour, free[0]) for name, hour in prediction.next_hour.items()},
        )


def _offsets_s(minutes_s: Ints, offset_at: Callable[[float], int]) -> Ints:
    """The UTC offset at each minute. Only in an hour in which it changes is every minute looked up."""
    offsets_s = np.empty_like(minutes_s)
    for first in range(0, len(minutes_s), _HOUR_MINUTES):
        hour_s = minutes_s[first : first + _HOUR_MINUTES].tolist()
        offset_s = offset_at(hour_s[0])
        is_steady = offset_s == offset_at(hour_s[-1])
        offsets_s[first : first + _HOUR_MINUTES] = offset_s if is_steady else [offset_at(time_s) for time_s in hour_s]
    return offsets_s


def _free_s(ranges_s: Ints, times_s: Ints) -> Ints:
    """The seconds up to each time that are not quiet."""
    starts_s, ends_s = ranges_s.T
    free_s: Ints = times_s - (np.clip(times_s[:, None], starts_s, ends_s) - starts_s).sum(axis=1)
    return free_s


def _merged(ranges_s: Ints) -> Ints:
    """No more ranges than a forecast holds. The gaps that are shortest for how far off they are count as quiet."""
    gaps_s = ranges_s.ravel()[1:-1].reshape(-1, 2)
    worth = (gaps_s[:, 1] - gaps_s[:, 0]) / (gaps_s[:, 0] + HOUR)
    kept = sorted(sorted(range(len(gaps_s)), key=lambda gap: -worth[gap])[: MAX_QUIET_RANGES - 1])
    return np.concatenate([ranges_s[:1, 0], gaps_s[kept].ravel(), ranges_s[-1:, 1]]).reshape(-1, 2)


def _limit_survival(survival: Survival, ends_in_s: int) -> Survival:
    """The curve keeps its shape up to the start of quiet hours, where its points end."""
    chances = zip(survival.chances, survival.horizons_s, strict=True)
    cut = tuple(chance if horizon_s <= ends_in_s else 0.0 for chance, horizon_s in chances)
    points = b""
    if survival.points and ends_in_s:
        times_s = [time_s for time_s in unpack_points(survival.points)[0] if time_s < ends_in_s]
        times_s = [*times_s[: MAX_CURVE_POINTS - 1], ends_in_s]
        row = np.array(curve_row(survival, None, np.inf), np.float32)
        points = pack_points(times_s, lasting_chance(row, 0, times_s))
    return replace(survival, chances=cut, ends_in_s=ends_in_s, points=points)


def _limit_plans(plans: Plans, ranges_s: Ints) -> Plans:
    """Readers apply the ranges to the second, so the chances of a break stay as they are."""
    free_minutes = _free_s(ranges_s, np.array(DEADLINES_S)) // MINUTE
    idle_minutes = np.minimum(unpack_minutes(plans.idle_minutes), free_minutes[:, None])
    hour_starts_s = np.maximum(HOUR * np.arange(START_HOURS) - plans.hour_began_s, 0)
    starts_free = _free_s(ranges_s, hour_starts_s + 1) - _free_s(ranges_s, hour_starts_s)
    return replace(
        plans,
        idle_minutes=pack_minutes(idle_minutes),
        idle_chances=bytes((starts_free * list(plans.idle_chances)).tolist()),
        quiet_s=tuple(_merged(ranges_s).ravel().tolist()),
    )


def _limit_hour(hour: NextHour, free: float) -> NextHour:
    if free == 1:
        return hour
    if hour.p_unavailable is not None:
        unavailable = hour.p_unavailable if free else 1.0
        hour = replace(hour, p_available=0.0, p_partial=round(1 - unavailable, 4), p_unavailable=unavailable)
    return replace(
        hour,
        fraction=hour.fraction and min(hour.fraction, free),
        intervals=hour.intervals and (hour.intervals if free else 0.0),
        mean_interval_s=hour.mean_interval_s and min(hour.mean_interval_s, free * HOUR),
    )
