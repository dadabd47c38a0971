"""Generated hosts for the demo, the tests and the benchmarks. Nothing here comes from a real machine.

The recorded forecasts in the tests depend on every draw made here, and on their order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, SLOT_S, Clock, History, Load, is_weekend


class Habit(NamedTuple):
    """The local hours in which the owner is about, and how they use the machine then."""

    weekday_hours: tuple[float, float]
    weekend_hours: tuple[float, float]
    weekend_chance: float
    off_chance: float
    mean_busy_s: float
    mean_pause_s: float
    cores: int


HABITS = {
    "office": Habit((8.5, 17.5), (10, 14), 0.08, 0.15, 35 * MINUTE, 25 * MINUTE, 8),
    "home": Habit((18, 23), (10, 23), 0.85, 0.5, 45 * MINUTE, 50 * MINUTE, 12),
    "laptop": Habit((9, 22), (11, 21), 0.6, 0.95, 20 * MINUTE, 45 * MINUTE, 4),
    "server": Habit((1, 3), (1, 3), 0.5, 0.01, 15 * MINUTE, 4 * HOUR, 32),
}

_WEEKDAY_CHANCE = 0.95
# How owners of one habit differ, and how one owner's days do.
_OWNER_SHIFT_SD_H = 0.7
_OWNER_PACE_LOG_SD = 0.3
_DAILY_SHIFT_SD_H = 0.4
_MIN_SPELL_S = 30
# A pause has an exponential and a Weibull part, each a share of the habit's mean.
_PAUSE_EXPONENTIAL_SHARE = 0.25
_PAUSE_WEIBULL_SHARE = 0.7
_PAUSE_WEIBULL_SHAPE = 0.8
# Load is gamma-distributed while idle, and beta-distributed within a range while busy.
_IDLE_MEAN_PERCENT = 4
_BUSY_MIN_PERCENT = 30
_BUSY_RANGE_PERCENT = 60
_BUSY_BETA_SHAPE = 3


def _state_changes(habit: Habit, days: range, random: np.random.Generator) -> Iterator[tuple[float, int]]:
    """Local times and states."""
    owner_shift_h = random.normal(0, _OWNER_SHIFT_SD_H)
    owner_pace = random.lognormal(0, _OWNER_PACE_LOG_SD)
    for day, weekend in zip(days, is_weekend(np.array(days, np.int64) * DAY), strict=True):
        if random.random() > (habit.weekend_chance if weekend else _WEEKDAY_CHANCE):
            continue
        usual_hours = habit.weekend_hours if weekend else habit.weekday_hours
        arrive_h, leave_h = np.add(usual_hours, owner_shift_h + random.normal(0, _DAILY_SHIFT_SD_H, 2))
        time_s = day * DAY + arrive_h * HOUR
        leave_s = day * DAY + leave_h * HOUR
        while True:
            time_s += random.exponential(habit.mean_pause_s * _PAUSE_EXPONENTIAL_SHARE)
            if time_s >= leave_s:
                break
            yield time_s, BUSY
            time_s += _MIN_SPELL_S + random.exponential(habit.mean_busy_s)
            yield time_s, IDLE
            pause_s = random.weibull(_PAUSE_WEIBULL_SHAPE) * habit.mean_pause_s * owner_pace * _PAUSE_WEIBULL_SHARE
            time_s += _MIN_SPELL_S + pause_s
        if random.random() < habit.off_chance:
            yield leave_s, OFF


def _load(history: History, random: np.random.Generator) -> Load:
    first_slot = history.born_s // SLOT_S + 1
    ends_s = np.arange(first_slot, history.end_s // SLOT_S + 1, dtype=np.int64) * SLOT_S
    idle_s = history.seconds_in(IDLE, ends_s - SLOT_S, ends_s)
    busy_s = history.seconds_in(BUSY, ends_s - SLOT_S, ends_s)
    idle_percent = random.gamma(_IDLE_MEAN_PERCENT, 1, len(ends_s))
    busy_level = random.beta(_BUSY_BETA_SHAPE, _BUSY_BETA_SHAPE, len(ends_s))
    busy_percent = _BUSY_MIN_PERCENT + _BUSY_RANGE_PERCENT * busy_level
    awake_s = idle_s + busy_s
    mean_percent = (idle_s * idle_percent + busy_s * busy_percent) / np.maximum(awake_s, 1)
    return Load(first_slot, np.where(awake_s > 0, np.minimum(mean_percent, 100), np.nan).round(1))


def synthetic_history(kind: str, seed: int, start_s: int, end_s: int, offset_s: int = 0) -> History:
    """A host of one of the `HABITS`, with its load. The same arguments give the same host."""
    random = np.random.default_rng([seed, list(HABITS).index(kind)])
    days = range((start_s + offset_s) // DAY, (end_s + offset_s) // DAY + 1)
    local_s, states = np.array([(start_s + offset_s, IDLE), *_state_changes(HABITS[kind], days, random)]).T
    times_s = np.maximum.accumulate(local_s.astype(np.int64)) - offset_s
    within = times_s < end_s
    history = History.from_rows(times_s[within], states[within], end_s, Clock.fixed(offset_s), born_s=start_s)
    return History(history.times_s, history.states, end_s, start_s, history.clock, _load(history, random))
