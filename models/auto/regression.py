"""Online multi-task logistic regression: related tasks that learn a batch at a time, and never need it again.

Task k answers `sigmoid(offset + features @ w_k)`. The offset is a sensible prior, so the weights start at 0.
They are `w_k = shared + own_k`, both under a ridge penalty: a task with few events borrows from the others.
Each batch's log-loss is replaced by its quadratic approximation, `w' H w / 2 - b' w`. The Hessian H and the linear
term b are added to running sums that decay with time.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from msgspec import field

from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints

MAX_LOGIT = 14.0
# A confident miss has almost no curvature, and would throw the weights far. This much of its residual stands in.
_MIN_HESSIAN_PER_RESIDUAL = 0.1
_PACKED = np.dtype("<f4")


def pack(values: Floats) -> bytes:
    """In single precision. JSON holds it as base64, a fifth the size of a list of numbers."""
    return values.astype(_PACKED).tobytes()


def unpack(packed: bytes) -> Floats:
    """The values, flattened."""
    return np.frombuffer(packed, _PACKED).astype(np.float64)


def packed_count(packed: bytes) -> float:
    """How many values it holds: not a whole number if it was cut short."""
    return len(packed) / _PACKED.itemsize


def sigmoid(logits: Floats) -> Floats:
    probabilities: Floats = 1 / (1 + np.exp(-logits))
    return probabilities


def logit(probabilities: Floats) -> Floats:
    return np.log(probabilities / (1 - probabilities))


class RegressionState(Params, frozen=True):
    """Packed arrays with a row for each task, all empty before the first batch. `hessian` is the upper triangle."""

    weights: bytes = b""
    linear_term: bytes = field(default=b"", name="pull")
    hessian: bytes = field(default=b"", name="curvature")

    def has_shape(self, tasks: int, features: int) -> bool:
        counts = [packed_count(packed) for packed in (self.weights, self.linear_term, self.hessian)]
        triangle = features * (features + 1) // 2
        return not any(counts) or counts == [tasks * features, tasks * features, tasks * triangle]


@cache
def _triangle_indexes(size: int) -> tuple[Ints, Ints]:
    """Where a symmetric matrix's upper triangle lies in the flattened whole, and where the whole lies in it."""
    rows, columns = np.triu_indices(size)
    from_triangle = np.empty((size, size), np.int64)
    from_triangle[rows, columns] = np.arange(len(rows))
    from_triangle[columns, rows] = np.arange(len(rows))
    return rows * size + columns, from_triangle


@dataclass(frozen=True)
class MultiTaskLogistic:
    """Features are indexed by task, sample and feature; offsets, targets and sample weights by task and sample."""

    own_ridge: float
    shared_ridge: float

    def logits(self, state: RegressionState, offsets: Floats, features: Floats) -> Floats:
        if state.weights:
            weights = unpack(state.weights).reshape(len(features), -1, 1)
            offsets = offsets + (features @ weights)[..., 0]
        return np.clip(offsets, -MAX_LOGIT, MAX_LOGIT)

    def update(
        self,
        state: RegressionState,
        logits: Floats,
        features: Floats,
        targets: Floats,
        sample_weights: Floats,
        decay: float,
    ) -> RegressionState:
        """One Newton step from the present `logits`. Targets may be shares. The old sums are multiplied by `decay`."""
        if not sample_weights.any():
            return state
        tasks, _, size = features.shape
        probabilities = sigmoid(logits)
        residuals = targets - probabilities
        variances = probabilities * (1 - probabilities)
        hessian_weights = sample_weights * np.maximum(variances, _MIN_HESSIAN_PER_RESIDUAL * np.abs(residuals))

        transposed = features.transpose(0, 2, 1)
        # In single precision, as it is stored. numpy sees that the product is symmetric, and computes half.
        scaled = np.multiply(transposed, np.sqrt(hessian_weights)[:, None], dtype=np.float32)
        hessian = (scaled @ scaled.mT).astype(np.float64)
        gradient = transposed @ (sample_weights * residuals)[..., None]

        to_triangle, from_triangle = _triangle_indexes(size)
        triangle = hessian.reshape(tasks, -1).take(to_triangle, axis=1)
        linear_term = gradient
        if state.weights:
            linear_term = gradient + hessian @ unpack(state.weights).reshape(gradient.shape)
            linear_term += decay * unpack(state.linear_term).reshape(gradient.shape)
            triangle += decay * unpack(state.hessian).reshape(tasks, -1)
        weights = self._solve(triangle.take(from_triangle, axis=1), linear_term)
        return RegressionState(pack(weights), pack(linear_term), pack(triangle))

    def _solve(self, hessian: Floats, linear_term: Floats) -> Floats:
        """The penalised minimum. Eliminating each task's own weights leaves one small system for the shared ones."""
        identity = np.eye(hessian.shape[1])
        inverse = np.linalg.inv(hessian + self.own_ridge * identity)
        unshared_weights = inverse @ linear_term
        shrinkage = self.own_ridge * inverse
        schur_complement = self.shared_ridge * identity + self.own_ridge * (identity - shrinkage).sum(axis=0)
        shared_weights = np.linalg.solve(schur_complement, self.own_ridge * unshared_weights.sum(axis=0))
        weights: Floats = unshared_weights + shrinkage @ shared_weights
        return weights
