"""`auto` for the plans. A refit forecasts again from origins since the last one, and learns from how that went."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from idlecast.models.auto.local_time import LocalBatch, local_batches
from idlecast.models.auto.plans import hourly, idle_time
from idlecast.models.auto.plans.grid import LOOK_BACK_DAYS, HourGrid
from idlecast.models.auto.plans.present import present_features
from idlecast.models.auto.regression import RegressionState
from idlecast.models.contract import DEADLINES_S, HOURLY_STEPS, QUANTILE_LEVELS, START_HOURS, Columns, Model, Params
from idlecast.models.history import DAY, HOUR, IDLE, SLOT_S, WEEK, Floats, History, Ints, ceil_div
from idlecast.models.walk import concatenate

MEMORY_S = 52 * WEEK
# Outcomes of idle time overlap, so fewer origins do. This does not divide a day, so every time of day is learnt.
_IDLE_TIME_SAMPLE_HOURS = 5
_BATCH_SIZE = 1400  # the hours between two refits, as each batch builds its profiles anew
_HISTORY_READ_S = (LOOK_BACK_DAYS + 2) * DAY
# Up to each age, the time between refits.
_REFIT_EVERY_S_BY_AGE_S = {4 * DAY: 2 * DAY, 6 * WEEK: WEEK, 12 * WEEK: 2 * WEEK, 26 * WEEK: 4 * WEEK}


class PlanParams(Params, frozen=True):
    at_s: int
    idle_at_start: RegressionState
    break_within: RegressionState
    idle_time: list[RegressionState]
    """One for each of `idle_time.ANCHOR_HOURS`."""


def _batches(history: History, origins_s: Ints) -> Iterator[LocalBatch]:
    return local_batches(history.since(int(origins_s[0]) - _HISTORY_READ_S), origins_s, _BATCH_SIZE)


def _predict_batch(params: PlanParams, history: History, origins_s: Ints) -> Columns:
    """Windows lie on the clock's hours. Deadlines count from the origin, so their hours start in its five minutes."""
    clock_grid = HourGrid(history, origins_s, phase_s=0)
    present = present_features(clock_grid, origins_s)
    idle_chance = hourly.idle_at_start(clock_grid).chances(params.idle_at_start, present, START_HOURS)
    idle_chance[:, 0] = history.state_at(origins_s) == IDLE
    breaks = hourly.break_within(clock_grid)
    break_chance = np.hstack([breaks.chances(params.break_within, present, HOURLY_STEPS), breaks.daily_chances()])

    idle_share = np.empty((len(origins_s), len(DEADLINES_S), len(QUANTILE_LEVELS)))
    phases_s = origins_s % HOUR // SLOT_S * SLOT_S
    for phase_s in set(phases_s.tolist()):
        rows = phases_s == phase_s
        if phase_s == 0:
            grid = clock_grid.of_origins(rows)
            features = present[rows]
        else:
            grid = HourGrid(history, origins_s[rows], phase_s)
            features = present_features(grid, origins_s[rows])
        idle_share[rows] = idle_time.idle_share_quantiles(params.idle_time, grid, features)
    return {"idle_share": idle_share, "idle_chance": idle_chance, "break_chance": break_chance}


class PlanModel(Model[PlanParams]):
    """Logistic regressions on seasonal profiles and on the host's present, learnt online from its own history.

    Formula:
        logit P(event at horizon h) = (prior weights(h) + w(h)) . (present features, seasonal features(h))
        The events: idle as hour h starts; a break within hour h; the idle share up to h reaches a threshold.
    Reference: docs/plans.md, "Method".

    At 07:00 this host has most of the next 24 hours to give. It is busy at 10:00, and idle at 22:00:

    >>> from idlecast.models.examples import forecast, office
    >>> plans = forecast(PlanModel(), office(until_hour=7), digits=1)
    >>> plans["idle_share"][DEADLINES_S.index(DAY)][QUANTILE_LEVELS.index(0.5)]
    0.6
    >>> plans["idle_chance"][3], plans["idle_chance"][15], plans["break_chance"][15]
    (0.0, 1.0, 0.0)
    """

    name = "auto"
    summary = "the default: idle time by a deadline, and later windows"
    kind = "plans"
    window_s = _HISTORY_READ_S + 9 * WEEK
    refit_every_s = 8 * WEEK
    chained = True
    version = 1

    def next_refit_s(self, at_s: int, born_s: int) -> int:
        age_s = at_s - born_s
        young_s = [every_s for until_s, every_s in _REFIT_EVERY_S_BY_AGE_S.items() if age_s < until_s]
        every_s = min([self.refit_every_s, *young_s])
        return (at_s // every_s + 1) * every_s

    def accepts(self, params: PlanParams) -> bool:
        hourly_shape = (len(hourly.ANCHOR_HOURS), hourly.FEATURE_COUNT)
        return (
            params.idle_at_start.has_shape(*hourly_shape)
            and params.break_within.has_shape(*hourly_shape)
            and len(params.idle_time) == len(idle_time.ANCHOR_HOURS)
            and all(state.has_shape(len(idle_time.THRESHOLDS), idle_time.FEATURE_COUNT) for state in params.idle_time)
        )

    def fit(self, history: History, previous: PlanParams | None) -> PlanParams:
        if previous is None:
            untrained = RegressionState()
            return PlanParams(history.end_s, untrained, untrained, [untrained] * len(idle_time.ANCHOR_HOURS))
        # One clock serves the whole refit, and the origins are whole hours on it.
        _, local, (end_s,), _ = next(local_batches(history, np.array([history.end_s])))
        offset_s = end_s - history.end_s
        start_s = max(previous.at_s - DEADLINES_S[-1], history.born_s) + offset_s
        origins_s = np.arange(ceil_div(start_s, HOUR) * HOUR, end_s, HOUR)
        sampled = origins_s // HOUR % _IDLE_TIME_SAMPLE_HOURS == 0
        if not sampled.any():
            return replace(previous, at_s=history.end_s)

        def is_new(settled_after_hours: Ints) -> Floats:
            settled_s = origins_s + HOUR * settled_after_hours[:, None] - offset_s
            weights: Floats = 1.0 * ((settled_s > previous.at_s) & (settled_s <= history.end_s))
            return weights

        grid = HourGrid(local, origins_s, phase_s=0)
        present = present_features(grid, origins_s)
        decay = math.exp((previous.at_s - history.end_s) / MEMORY_S)
        new_hours = is_new(hourly.ANCHOR_HOURS + 1)
        new_totals = _IDLE_TIME_SAMPLE_HOURS * is_new(idle_time.ANCHOR_HOURS)[:, sampled]
        return PlanParams(
            at_s=history.end_s,
            idle_at_start=hourly.idle_at_start(grid).update(previous.idle_at_start, present, new_hours, decay),
            break_within=hourly.break_within(grid).update(previous.break_within, present, new_hours, decay),
            idle_time=idle_time.update(
                previous.idle_time, grid.of_origins(sampled), present[sampled], new_totals, decay
            ),
        )

    def predict(self, params: PlanParams, history: History, origins_s: Ints) -> Columns:
        batches = _batches(history, origins_s)
        return concatenate([_predict_batch(params, batch.history, batch.origins_s) for batch in batches])
