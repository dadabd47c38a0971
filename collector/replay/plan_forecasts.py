"""Idle time by a deadline and later windows, at each origin: what the host would publish, and the baselines."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from idlecast.models import walk
from idlecast.models.auto.local_time import cumulative_seconds
from idlecast.models.contract import Columns
from idlecast.models.curve import Rows
from idlecast.models.curve_rows import curve_rows
from idlecast.models.deadlines import idle_quantiles_s
from idlecast.models.history import (
    DAY,
    HOUR,
    IDLE,
    SLOT_S,
    UNKNOWN,
    WEEK,
    Bools,
    Floats,
    History,
    Ints,
    ceil_div,
    is_weekend,
)
from idlecast.models.plan_arrays import PlanArrays, published_plans
from idlecast.models.plan_rows import plan_rows
from idlecast.models.registry import get_model
from idlecast.models.windows import window_chance

PLANNING_MODEL = "auto"
SCORED_DEADLINES_S = {"8h": 8 * HOUR, "24h": DAY, "7d": WEEK}
SCORED_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
WINDOW_STARTS_S = {"window_6h_4h": 6 * HOUR, "window_24h_4h": DAY}
WINDOW_LENGTH_S = 4 * HOUR

_ORIGINS_PER_CALL = 2048  # bounds the memory
_PAST_DAYS = 56
_LIKE_DAYS_WEIGHTS = np.exp(-np.arange(_PAST_DAYS) / 21)[::-1].astype(np.float32)  # the oldest day first
_LIKE_DAYS_PRIOR_DAYS = 0.1

_Samples = NDArray[np.float32]


def idle_within_s(history: History, starts_s: Ints, length_s: int) -> Floats:
    """The idle time within `length_s` of each ascending start; NaN unless all of it was observed."""
    edges_s = np.array([starts_s, starts_s + length_s], np.float64)
    idle_s, observed_s = (
        np.rint(np.diff(cumulative_seconds(history, counted, edges_s), axis=0)[0])
        for counted in (history.states == IDLE, history.states != UNKNOWN)
    )
    return np.where(observed_s == length_s, idle_s, np.nan)


def window_held(history: History, starts_s: Ints) -> Floats:
    """1 if the host was idle throughout the window from each start, 0 if not, and NaN if that is unknown."""
    return np.floor(idle_within_s(history, starts_s, WINDOW_LENGTH_S) / WINDOW_LENGTH_S)


def _walk_plans(history: History, origins_s: Ints) -> PlanArrays:
    """As `walk_forward`, but each batch is packed as it comes, which takes a sixth of the memory."""
    model = get_model(PLANNING_MODEL, "plans")
    fitted = walk.first_fit(model, history)
    parts = []
    done = 0
    while done < len(origins_s):
        fitted = walk.catch_up(model, history, fitted, int(origins_s[done]))
        served = min(int(np.searchsorted(origins_s, fitted.due_s)), done + _ORIGINS_PER_CALL)
        batch_s = origins_s[done:served]
        parts.append(published_plans(walk.predict(model, fitted, history, batch_s), history.clock.local(batch_s)))
        done = served
    return PlanArrays._make(np.concatenate(field) for field in zip(*parts, strict=True))


def published_answers(history: History, origins_s: Ints, columns: Columns) -> Columns:
    """What `pick` would read from a fresh forecast. `idle_8h` and its like have a column for each scored level."""
    plans = _walk_plans(history, origins_s)
    idle = history.state_at(origins_s) == IDLE
    parts = []
    for first in range(0, len(origins_s), _ORIGINS_PER_CALL):
        batch = slice(first, first + _ORIGINS_PER_CALL)
        rows = plan_rows(curve_rows(columns, batch), PlanArrays._make(field[batch] for field in plans))
        parts.append(read_rows(rows, idle[batch]))
    return walk.concatenate(parts)


def read_rows(rows: Rows, idle: Bools, age_s: float = 0) -> Columns:
    answers = {}
    for name, deadline_s in SCORED_DEADLINES_S.items():
        answers[f"idle_{name}"] = idle_quantiles_s(rows, age_s, idle, deadline_s, SCORED_LEVELS)
    for name, start_s in WINDOW_STARTS_S.items():
        answers[name] = window_chance(rows, age_s, idle, WINDOW_LENGTH_S, start_s)
    return answers


class _PastDays:
    """Looks up a value at an origin's time of day on each of the last 56 days."""

    def __init__(self, origins_s: Ints) -> None:
        # Origins that fall on no coarse grid are looked up at the five minutes before them.
        step_s = math.gcd(DAY, int(np.gcd.reduce(origins_s)))
        if step_s < SLOT_S:
            step_s = SLOT_S
        self._days, seconds = np.divmod(origins_s, DAY)
        self._steps = seconds // step_s
        self._first_day = int(self._days[0]) - _PAST_DAYS - WEEK // DAY
        self.times_s = np.arange(self._first_day * DAY, (self._days[-1] + 1) * DAY, step_s)
        self._steps_per_day = DAY // step_s

    def samples(self, values: Floats, settled_after_s: int) -> Iterator[_Samples]:
        """From values at `times_s`, by origin and day, for some origins at a time. Only settled days count."""
        by_step_and_day = np.ascontiguousarray(values.reshape(-1, self._steps_per_day).T, np.float32)
        windows = sliding_window_view(by_step_and_day, _PAST_DAYS, axis=1)
        oldest = self._days - self._first_day - ceil_div(settled_after_s, DAY) - _PAST_DAYS + 1
        for first in range(0, len(oldest), _ORIGINS_PER_CALL):
            batch = slice(first, first + _ORIGINS_PER_CALL)
            yield windows[self._steps[batch], oldest[batch]]

    def sums(self, values: Floats, settled_after_s: int, day_weights: _Samples) -> Floats:
        return np.concatenate([samples @ day_weights for samples in self.samples(values, settled_after_s)])


def _past_days_quantiles(history: History, past: _PastDays, deadline_s: int) -> Floats:
    """0 where there is no past day."""
    idle_s = idle_within_s(history, past.times_s, deadline_s)
    parts = []
    for samples in past.samples(np.where(np.isnan(idle_s), np.inf, idle_s), deadline_s):
        samples.sort()
        counts = np.where(np.isfinite(samples[:, -1]), _PAST_DAYS, samples.argmax(axis=1))  # unknown days sort last
        ranks = (counts[:, None] * np.array(SCORED_LEVELS)).astype(np.int64)
        parts.append(np.where(counts[:, None] > 0, np.take_along_axis(samples, ranks, axis=1), 0))
    return np.concatenate(parts, dtype=np.float64)


def _like_days_chance(history: History, past: _PastDays, origins_s: Ints, start_s: int) -> Floats:
    """How often the window held on past days of its type, weekday or weekend, with the latest weighing most."""
    held = window_held(history, past.times_s + start_s)
    was_weekend = is_weekend(history.clock.local(past.times_s + start_s))
    chances = []
    for of_type in (was_weekend, ~was_weekend):
        successes, days = (
            past.sums((of_type & counted).astype(np.float64), start_s + WINDOW_LENGTH_S, _LIKE_DAYS_WEIGHTS)
            for counted in (held == 1, ~np.isnan(held))
        )
        chances.append((successes + _LIKE_DAYS_PRIOR_DAYS / 2) / (days + _LIKE_DAYS_PRIOR_DAYS))
    return np.where(is_weekend(history.clock.local(origins_s) + start_s), *chances)


def plan_baselines(history: History, origins_s: Ints, ten_day_share: Floats) -> dict[str, Columns]:
    past = _PastDays(origins_s)
    ten_day_shares = np.repeat(ten_day_share[:, None], len(SCORED_LEVELS), axis=1)
    deadlines_s = {f"idle_{name}": deadline_s for name, deadline_s in SCORED_DEADLINES_S.items()}
    return {
        "ten-day": {name: ten_day_shares * deadline_s for name, deadline_s in deadlines_s.items()},
        "past-days": {
            name: _past_days_quantiles(history, past, deadline_s) for name, deadline_s in deadlines_s.items()
        },
        "like-days": {
            name: _like_days_chance(history, past, origins_s, start_s) for name, start_s in WINDOW_STARTS_S.items()
        },
    }
