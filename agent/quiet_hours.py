"""Quiet hours: local times at which the host counts as busy, and which its forecast respects."""

from collections.abc import Callable, Iterable

import numpy as np
from msgspec.structs import replace

from idlecast.agent.weekly_times import DAY_MINUTES, WEEK_MINUTES, minutes_of_week
from idlecast.models.contract import OUTLOOK_HOURS
from idlecast.models.forecast import NextHour, Prediction
from idlecast.models.history import HOUR, MINUTE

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

    def limit(self, prediction: Prediction, at_s: int, offset_at: Callable[[float], int]) -> Prediction:
        """Caps each part at what quiet hours leave. A cap, not a factor: the models may have learned them too."""
        if not any(self._quiet):
            return prediction
        first_s = at_s // MINUTE * MINUTE
        minutes_s = range(first_s, first_s + OUTLOOK_HOURS * HOUR + MINUTE, MINUTE)
        quiet = [self.covers(time_s + offset_at(time_s)) for time_s in minutes_s]
        if not any(quiet):
            return prediction
        ends_in_s = max(minutes_s[quiet.index(True)] - at_s, 0)
        hour_edges_s = at_s + HOUR * np.arange(OUTLOOK_HOURS + 1)
        quiet_so_far_s = np.cumsum([0, *quiet[:-1]]) * MINUTE
        quiet_s = np.interp(hour_edges_s, minutes_s, quiet_so_far_s)
        free = np.clip(1 - np.diff(quiet_s) / HOUR, 0, 1).round(4).tolist()
        survival = prediction.survival
        safe_s = prediction.safe_s
        outlook = prediction.outlook
        if survival:
            chances = zip(survival.chances, survival.horizons_s, strict=True)
            cut = tuple(chance if horizon_s <= ends_in_s else 0.0 for chance, horizon_s in chances)
            survival = replace(survival, chances=cut, ends_in_s=ends_in_s)
        return replace(
            prediction,
            survival=survival,
            safe_s=None if safe_s is None else min(safe_s, ends_in_s),
            outlook=outlook and tuple(map(min, outlook, free)),
            next_hour={name: _limit_hour(hour, free[0]) for name, hour in prediction.next_hour.items()},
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
