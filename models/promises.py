"""Scores issued forecasts against what then happened. The agent and the collector each do so on their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Prediction, Score, Scores
from idlecast.models.history import DAY, HOUR, IDLE, Bools, History, Ints
from idlecast.models.hours import hours_from

PROMISED_HORIZONS_S = (900, HOUR, 4 * HOUR, 8 * HOUR)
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


def promise_of(prediction: Prediction, at_s: int) -> Promise:
    hour = prediction.next_hour.get("auto")
    chances = [hour.p_available, hour.p_partial, hour.p_unavailable] if hour else [None]
    given = [chance for chance in chances if chance is not None]
    state = given.index(max(given)) if len(given) == 3 else None
    if prediction.survival is None:
        return Promise(at_s, state, None, None, None, None, None)
    curve = dict(zip(SURVIVAL_HORIZONS_S, prediction.survival.chances, strict=True))
    return Promise(at_s, state, curve[900], curve[HOUR], curve[4 * HOUR], curve[8 * HOUR], prediction.safe_s)


def remaining_idle(history: History, origins_s: Ints) -> tuple[Ints, Bools]:
    """How long the host stayed idle from each origin, and whether that is only a lower bound."""
    spells = history.spells(IDLE)
    spell = np.searchsorted(spells.starts_s, origins_s, "right")
    idle = history.state_at(origins_s) == IDLE
    remaining_s = np.where(idle, np.maximum(np.append(0, spells.ends_s)[spell] - origins_s, 0), 0)
    return remaining_s, idle & np.append(False, spells.censored)[spell]


def score(promises: Sequence[Promise], history: History) -> Scores:
    """A promise is judged only once its whole horizon has passed: else early failures would be overcounted."""
    if not promises:
        return Scores()
    table = np.array(promises, np.float64)
    at_s, hour_state, safe_s = table[:, 0].astype(np.int64), table[:, 1], np.minimum(table[:, 6], DAY)
    remaining_s, censored = remaining_idle(history, at_s)
    idle = history.state_at(at_s) == IDLE

    def judged(horizon_s: int | np.ndarray) -> Bools:
        rows: Bools = idle & (at_s + horizon_s <= history.end_s) & ~(censored & (remaining_s < horizon_s))
        return rows

    survival = []
    for horizon_s, chance in zip(PROMISED_HORIZONS_S, table[:, 2:6].T, strict=True):
        if (rows := judged(horizon_s) & ~np.isnan(chance)).any():
            said, kept = chance[rows], remaining_s[rows] >= horizon_s
            figures = (round(float(values.mean()), 3) for values in (said, kept, (said - kept) ** 2))
            survival.append(Score(horizon_s, int(rows.sum()), *figures))
    hours = hours_from(history, at_s)
    covered = (remaining_s >= safe_s)[judged(safe_s)]
    wrong = (hours.state != hour_state)[hours.known & ~np.isnan(hour_state)]
    return Scores(tuple(survival), *(round(float(x.mean()), 3) if len(x) else None for x in (covered, wrong)))
