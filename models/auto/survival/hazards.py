"""The odds of turning in each step, for a host that has not turned before it: a regression for each exit."""

import numpy as np

from idlecast.models.auto.regression import Heads
from idlecast.models.auto.survival.features import Inputs
from idlecast.models.auto.survival.transitions import EDGES_S, EXITS, STEPS
from idlecast.models.contract import Params
from idlecast.models.history import HOUR, Floats, Ints

_HEADS = Heads(own_ridge=100, shared_ridge=80)
# Origins an hour apart see the same turn in a long step, so each counts for less there.
_STEP_COUNTS = np.minimum(np.sqrt(2 * HOUR / np.diff(EDGES_S)), 1)[:, None]


class Hazards:
    """`odds` is by exit, step and origin. Past an exit's last step, and where it is not open, they are 0."""

    def __init__(self, params: list[Params], inputs: Inputs) -> None:
        self._exits = []
        self.odds = np.zeros((len(EXITS), STEPS, len(inputs.origins_s)))
        for odds, learnt, cases in zip(self.odds, params, inputs.cases, strict=True):
            logits = _HEADS.logits(learnt, cases.offsets, cases.values)
            odds[: len(logits), cases.rows] = np.exp(logits)
            self._exits.append((learnt, cases, logits))
        self.survival: Floats = np.cumprod(1 / (1 + self.odds.sum(0)), axis=0)

    def learn(self, waits_s: Ints, into: Ints, counts: Floats, kept: float) -> list[Params]:
        """From each origin's wait and what ended it. `counts` is by step, and 0 where that step is not to be learnt.

        Each exit is weighed against lasting, with turns of another kind left out. So their odds add up.
        """
        lasted = waits_s >= EDGES_S[1:, None]
        counts = counts * _STEP_COUNTS * (waits_s >= EDGES_S[:-1, None])
        learnt = []
        for way, (params, cases, logits) in zip(EXITS, self._exits, strict=True):
            stayed = lasted[: way.steps, cases.rows]
            weights = counts[: way.steps, cases.rows] * (stayed | (into[cases.rows] == way.into))
            learnt.append(_HEADS.learn(params, logits, cases.values, np.where(stayed, 0.0, 1.0), weights, kept))
        return learnt
