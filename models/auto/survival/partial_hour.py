"""The next hour. It is partial if the host turns within it, and three regressions say what a partial hour holds.

They give its idle fraction, its mean interval as a share of the hour, and the chance of each further interval.
"""

import numpy as np

from idlecast.models.auto.regression import Heads, logit, sigmoid
from idlecast.models.auto.survival.features import Inputs
from idlecast.models.auto.survival.hazards import Hazards
from idlecast.models.auto.survival.transitions import EDGES_S, HOUR_STEPS
from idlecast.models.contract import Columns, Params
from idlecast.models.history import BUSY, HOUR, IDLE, OFF, UNKNOWN, Floats
from idlecast.models.hours import PARTIAL, Hours

STATES = (IDLE, BUSY, OFF)
_HEADS = Heads(own_ridge=15, shared_ridge=15)
_MIDDLES = (EDGES_S[:HOUR_STEPS] + EDGES_S[1 : HOUR_STEPS + 1]) / 2 / HOUR


class NextHour:
    def __init__(self, params: list[Params], inputs: Inputs, hazards: Hazards) -> None:
        self._params, self._state, self._usual = params, inputs.state, inputs.idle_share[HOUR_STEPS - 2]
        self._steady = hazards.survival[HOUR_STEPS - 1]
        turns = -np.diff(hazards.survival[:HOUR_STEPS], axis=0, prepend=1)
        wait = _MIDDLES @ turns / turns.sum(0).clip(1e-12)
        # The first guess: two thirds of what follows the turn is spent in the new state.
        away = (1 - wait.clip(0.01, 0.99)) * 2 / 3
        fraction = np.where(inputs.state == IDLE, 1 - away, away)
        guess = logit(fraction)
        analogs = [
            logit((shares + 2 * fraction) / (weight + 2)) - guess
            for shares, weight in (
                moments.idle_shares(inputs.spells) for moments in (inputs.like_days, inputs.like_spells)
            )
        ]
        odds = hazards.odds[:, :HOUR_STEPS].sum(1)
        values = np.vstack(
            [
                *analogs,
                inputs.circumstances,
                guess,
                odds[1] / odds.sum(0).clip(1e-12),
                1 - self._steady,
                logit(inputs.idle_share[[0, HOUR_STEPS - 1]]) / 2,
            ]
        )
        self._values = np.broadcast_to(values.T, (3, *values.T.shape))
        guess = guess + np.vstack(analogs).mean(0)
        self._logits = np.array([guess, guess - 0.5, np.full_like(guess, -1.5)])
        for state, learnt in zip(STATES, params, strict=True):
            rows = self._state == state
            self._logits[:, rows] = _HEADS.logits(learnt, self._logits[:, rows], self._values[:, rows])

    def columns(self) -> Columns:
        """With the state unknown, the hour's two halves are taken to be idle as often as usual, independently."""
        unknown, idle = self._state == UNKNOWN, self._state == IDLE
        available = np.where(unknown, self._usual**2, self._steady * idle)
        unavailable = np.where(unknown, (1 - self._usual) ** 2, self._steady * ~idle)
        partial = 1 - available - unavailable
        fraction, interval = np.where(unknown, 0.5, sigmoid(self._logits[:2]))
        return {
            "p_available": available,
            "p_partial": partial,
            "p_unavailable": unavailable,
            "fraction": available + partial * fraction,
            "intervals": available + partial * (1 + np.exp(np.minimum(self._logits[2], 4))),
            "mean_interval_s": HOUR * (available + partial * np.minimum(interval, fraction)),
        }

    def learn(self, hours: Hours, counts: Floats, kept: float) -> list[Params]:
        intervals = np.maximum(hours.intervals, 1)
        targets = np.array([hours.fraction, hours.mean_interval_s / HOUR, 1 - 1 / intervals])
        weights = np.array([counts, counts, counts * intervals])
        learnt = []
        for state, params in zip(STATES, self._params, strict=True):
            rows = (self._state == state) & hours.known & (hours.state == PARTIAL)
            batch = self._logits[:, rows], self._values[:, rows], targets[:, rows], weights[:, rows]
            learnt.append(_HEADS.learn(params, *batch, kept))
        return learnt
