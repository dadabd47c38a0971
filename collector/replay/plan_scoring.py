"""The losses of one host's forecasts of idle time by a deadline, and of later windows."""

from collections.abc import Mapping

import numpy as np

from idlecast.collector.replay.plan_forecasts import (
    SCORED_DEADLINES_S,
    SCORED_LEVELS,
    WINDOW_STARTS_S,
    idle_within_s,
    window_held,
)
from idlecast.collector.replay.scoring import ADMITTING_RULE, ScoreSums
from idlecast.models.contract import Columns
from idlecast.models.history import HOUR, Bools, Floats, History, Ints

JOB_SHARES = np.array([0.25, 0.5, 0.75])
"""At each origin, jobs are offered that need these shares of the time to their deadline."""
_LEVELS = np.array(SCORED_LEVELS)
_COVERAGE_SLACK_S = 1


def _merits(quantiles_s: Floats, needed_s: Floats) -> Floats:
    """By job and origin: the chance of enough idle time, linear between quantiles. Outside them it only has to rank."""
    knots_s = np.vstack([np.zeros(len(quantiles_s)), quantiles_s.T])
    knot_levels = np.append(0, _LEVELS)
    level = np.zeros((len(needed_s), len(quantiles_s)))
    for rise, from_s, to_s in zip(np.diff(knot_levels), knots_s, knots_s[1:], strict=False):
        level += rise * np.clip((needed_s[:, None] - from_s) / np.maximum(to_s - from_s, 1e-9), 0, 1)
    beyond = np.maximum(1 - knots_s[-1] / needed_s[:, None], 0)
    merits: Floats = 1 - level - (1 - _LEVELS[-1]) * beyond
    return merits


def score_plans(history: History, origins_s: Ints, scored: Bools, forecasts: Mapping[str, Columns]) -> ScoreSums:
    """An origin counts whatever the host's state, if all the time that it speaks of was observed."""
    sums = ScoreSums()
    for name, deadline_s in SCORED_DEADLINES_S.items():
        idle_s = idle_within_s(history, origins_s, deadline_s)
        rows = scored & ~np.isnan(idle_s)
        idle_s = idle_s[rows]
        needed_s = JOB_SHARES * deadline_s
        missed = idle_s < needed_s[:, None]
        for model, columns in forecasts.items():
            if f"idle_{name}" not in columns:
                continue
            quantiles_s = columns[f"idle_{name}"].compress(rows, axis=0)
            errors_s = idle_s[:, None] - quantiles_s
            pinball_s = errors_s @ _LEVELS - np.minimum(errors_s, 0) @ np.ones(len(_LEVELS))
            sums.record_losses(f"idle_{name}_pinball_h", model, pinball_s / (HOUR * len(_LEVELS)))
            sums.record_losses(f"idle_{name}_q05_coverage", model, errors_s[:, 0] >= -_COVERAGE_SLACK_S)
            if model == ADMITTING_RULE:
                merits = (1 + (quantiles_s[:, 0] - needed_s[:, None]) / deadline_s) / 2
            else:
                merits = _merits(quantiles_s, needed_s)
            sums.record_offers(f"deadline_{name}_missed", model, merits.ravel(), missed.ravel())

    for name, start_s in WINDOW_STARTS_S.items():
        held = window_held(history, origins_s + start_s)
        rows = scored & ~np.isnan(held)
        for model, columns in forecasts.items():
            if name in columns:
                sums.record_losses(f"{name}_brier", model, (columns[name][rows] - held[rows]) ** 2)
                sums.record_calibration(name, model, columns[name][rows], held[rows])
    return sums
