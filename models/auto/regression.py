"""Related logistic regressions that learn a batch at a time, and never need the old batches again.

Head k answers `sigmoid(offset + inputs @ w_k)`. The offset is a sensible guess, so the weights start at 0.
They are `w_k = shared + own_k`, both under a ridge penalty: a head with few events borrows from the others.
Each batch's log-loss is replaced by its quadratic approximation and added to running sums that fade with time.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from idlecast.models.auto.packing import pack, unpack
from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints

LARGEST_LOGIT = 14.0
# A confident miss has almost no curvature, and would throw the weights far. This much of its error stands in.
_LEAST_CURVATURE = 0.1


def sigmoid(logits: Floats) -> Floats:
    chances: Floats = 1 / (1 + np.exp(-logits))
    return chances


def logit(chances: Floats) -> Floats:
    return np.log(chances / (1 - chances))


@cache
def _triangle(size: int) -> tuple[Ints, Ints]:
    """Where a symmetric matrix's upper half lies in the flattened whole, and where the whole lies in that half."""
    rows, columns = np.triu_indices(size)
    square = np.empty((size, size), np.int64)
    square[rows, columns] = square[columns, rows] = np.arange(len(rows))
    return rows * size + columns, square


@dataclass(frozen=True)
class Heads:
    """Inputs are indexed by head, row and input; offsets, targets and row weights by head and row."""

    own_ridge: float
    shared_ridge: float

    def logits(self, params: Params, offsets: Floats, inputs: Floats) -> Floats:
        if params:
            offsets = offsets + (inputs @ unpack(params["weights"]).reshape(len(inputs), -1, 1))[..., 0]
        return np.clip(offsets, -LARGEST_LOGIT, LARGEST_LOGIT)

    def learn(
        self, params: Params, logits: Floats, inputs: Floats, targets: Floats, counts: Floats, kept: float
    ) -> Params:
        """One Newton step from the present `logits`. Targets may be shares; the old sums shrink to `kept`."""
        if not counts.any():
            return params
        heads, _, size = inputs.shape
        chances = sigmoid(logits)
        errors = targets - chances
        bend = counts * np.maximum(chances * (1 - chances), _LEAST_CURVATURE * np.abs(errors))
        across = inputs.transpose(0, 2, 1)
        curvature, pull = (across * bend[:, None]) @ inputs, across @ (counts * errors)[..., None]
        upper, square = _triangle(size)
        halves = curvature.reshape(heads, -1).take(upper, 1)
        if params:
            pull += curvature @ unpack(params["weights"]).reshape(pull.shape)
            pull += kept * unpack(params["pull"]).reshape(pull.shape)
            halves += kept * unpack(params["curvature"]).reshape(heads, -1)
        curvature = halves.take(square, 1)
        return {"weights": pack(self._solve(curvature, pull)), "pull": pack(pull), "curvature": pack(halves)}

    def _solve(self, curvature: Floats, pull: Floats) -> Floats:
        identity = np.eye(curvature.shape[1])
        inverse = np.linalg.inv(curvature + self.own_ridge * identity)
        alone, borrowed = inverse @ pull, self.own_ridge * inverse
        stiffness = self.shared_ridge * identity + self.own_ridge * (identity - borrowed).sum(0)
        weights: Floats = alone + borrowed @ np.linalg.solve(stiffness, self.own_ridge * alone.sum(0))
        return weights
