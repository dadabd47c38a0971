"""Generated hosts for the demo, the tests and the benchmarks. Nothing here comes from a real machine."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, SLOT_S, Clock, History, Load


class Habit(NamedTuple):
    """The local hours in which the owner is about, and how they use the machine then."""

    weekday: tuple[float, float]
    weekend: tuple[float, float]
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


def _rows(habit: Habit, days: range, random: np.random.Generator) -> Iterator[tuple[float, int]]:
    shift_h, pace = random.normal(0, 0.7), random.lognormal(0, 0.3)
    for day in days:
        weekend = (day + 3) % 7 >= 5
        if random.random() > (habit.weekend_chance if weekend else 0.95):
            continue
        arrive_h, leave_h = np.add(habit.weekend if weekend else habit.weekday, shift_h + random.normal(0, 0.4, 2))
        time_s, leave_s = day * DAY + arrive_h * HOUR, day * DAY + leave_h * HOUR
        while (time_s := time_s + random.exponential(habit.mean_pause_s / 4)) < leave_s:
            yield time_s, BUSY
            time_s += 30 + random.exponential(habit.mean_busy_s)
            yield time_s, IDLE
            time_s += 30 + random.weibull(0.8) * habit.mean_pause_s * pace * 0.7
        if random.random() < habit.off_chance:
            yield leave_s, OFF


def synthetic_history(kind: str, seed: int, start_s: int, end_s: int, offset_s: int = 0) -> History:
    """A host of one of the `HABITS`, with its load. The same arguments give the same host."""
    random = np.random.default_rng([seed, list(HABITS).index(kind)])
    days = range((start_s + offset_s) // DAY, (end_s + offset_s) // DAY + 1)
    rows = np.array([(start_s + offset_s, IDLE), *_rows(HABITS[kind], days, random)])
    times_s = np.maximum.accumulate(rows[:, 0].astype(np.int64)) - offset_s
    kept = times_s < end_s
    history = History.from_rows(times_s[kept], rows[kept, 1], end_s, Clock.fixed(offset_s), born_s=start_s)

    ends_s = np.arange(start_s // SLOT_S + 1, end_s // SLOT_S + 1, dtype=np.int64) * SLOT_S
    idle_s, busy_s = (history.seconds_in(state, ends_s - SLOT_S, ends_s) for state in (IDLE, BUSY))
    total = idle_s * random.gamma(4, 1, len(ends_s)) + busy_s * (30 + 60 * random.beta(3, 3, len(ends_s)))
    percent = np.where(idle_s + busy_s > 0, np.minimum(total / np.maximum(idle_s + busy_s, 1), 100), np.nan)
    load = Load(start_s // SLOT_S + 1, percent.round(1))
    return History(history.times_s, history.states, end_s, start_s, history.clock, load)
