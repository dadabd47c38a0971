"""Scores issued forecasts against what then happened. The agent and the collector each do so on their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.forecast import NextHour, Prediction, Score, Scores
from idlecast.models.history import DAY, HOUR, IDLE, MINUTE, Bools, Floats, History, Ints
from idlecast.models.hours import hours_from

PROMISED_HORIZONS_S = {"survive_15m": 15 * MINUTE, "survive_1h": HOUR, "survive_4h": 4 * HOUR, "survive_8h": 8 * HOUR}
SCORED_WINDOW_S = 28 * DAY


class Promise(NamedTuple):
    """The checkable figures of one forecast. The last five are None unless the host was idle."""

    at_s: int
    hour_state: int | None
    survive_15m: float | None
    survive_1h: float | None
    survive_4h: float | None
    survive_8h: float | None
    safe_s: float | None


def _likeliest_state(hour: NextHour | None) -> int | None:
    if hour is None or hour.p_available is None or hour.p_partial is None or hour.p_unavailable is None:
        return None
    chances = [hour.p_available, hour.p_partial, hour.p_unavailable]
    return chances.index(max(chances))


def promise_of(prediction: Prediction, at_s: int) -> Promise:
    state = _likeliest_state(prediction.next_hour.get("auto"))
    if prediction.survival is None:
        return Promise(at_s, state, None, None, None, None, None)
    curve = dict(zip(SURVIVAL_HORIZONS_S, prediction.survival.chances, strict=True))
    chances = {field: curve[horizon_s] for field, horizon_s in PROMISED_HORIZONS_S.items()}
    return Promise(at_s, state, **chances, safe_s=prediction.safe_s)


def remaining_idle(history: History, origins_s: Ints) -> tuple[Ints, Bools]:
    """How long the host stayed idle from each origin, and whether that is only a lower bound."""
    spells = history.spells(IDLE)
    spell = np.searchsorted(spells.starts_s, origins_s, "right")
    idle = history.state_at(origins_s) == IDLE
    ends_s = np.append(0, spells.ends_s)[spell]
    censored = np.append(False, spells.censored)[spell]
    return np.where(idle, np.maximum(ends_s - origins_s, 0), 0), idle & censored


def _rounded_mean(values: Floats | Bools) -> float:
    return round(float(values.mean()), 3)


def score(promises: Sequence[Promise], history: History) -> Scores:
    """A promise is judged only once its whole horizon has passed: else early failures would be overcounted."""
    if not promises:
        return Scores()
    columns = dict(zip(Promise._fields, np.array(promises, np.float64).T, strict=True))  # None becomes NaN
    at_s = columns["at_s"].astype(np.int64)
    remaining_s, censored = remaining_idle(history, at_s)
    idle = history.state_at(at_s) == IDLE

    def judged(horizon_s: int | np.ndarray) -> Bools:
        rows: Bools = idle & (at_s + horizon_s <= history.end_s) & ~(censored & (remaining_s < horizon_s))
        return rows

    survival = []
    for field, horizon_s in PROMISED_HORIZONS_S.items():
        rows = judged(horizon_s) & ~np.isnan(columns[field])
        if rows.any():
            promised = columns[field][rows]
            survived = remaining_s[rows] >= horizon_s
            brier = _rounded_mean((promised - survived) ** 2)
            survival.append(Score(horizon_s, int(rows.sum()), _rounded_mean(promised), _rounded_mean(survived), brier))

    safe_s = np.minimum(columns["safe_s"], DAY)
    covered = (remaining_s >= safe_s)[judged(safe_s)]
    hours = hours_from(history, at_s)
    wrong = (hours.state != columns["hour_state"])[hours.known & ~np.isnan(columns["hour_state"])]
    return Scores(
        survival=tuple(survival),
        safe_coverage=_rounded_mean(covered) if len(covered) else None,
        state_error=_rounded_mean(wrong) if len(wrong) else None,
    )
