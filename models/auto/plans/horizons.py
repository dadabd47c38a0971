"""Logistic regressions that are learnt at a few horizons, and answer for any by interpolating their weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.auto.plans import present
from idlecast.models.auto.regression import MAX_LOGIT, RegressionState, unpack
from idlecast.models.history import Floats


class Inputs(NamedTuple):
    """`present` is by origin and feature. Each of `seasonal` is a feature, by task and origin or broadcast to that."""

    present: Floats
    seasonal: Sequence[Floats]

    def logits(self, weights: Floats) -> Floats:
        """By task and origin, from weights by task and feature. The tasks may have several axes."""
        logits = weights[..., : len(present.FEATURES)] @ self.present.T
        for column, values in enumerate(self.seasonal, len(present.FEATURES)):
            logits += weights[..., column, None] * values
        return np.clip(logits, -MAX_LOGIT, MAX_LOGIT, out=logits)

    def design(self, tasks: int) -> Floats:
        """By task, origin and feature."""
        design = np.empty((tasks, len(present.FEATURES) + len(self.seasonal), len(self.present)))
        design[:, : len(present.FEATURES)] = self.present.T
        for row, values in enumerate(self.seasonal, len(present.FEATURES)):
            design[:, row] = values
        return design.transpose(0, 2, 1)


def interpolation(anchors_hours: ArrayLike, horizons_hours: ArrayLike) -> Floats:
    """By horizon and anchor: the anchor's share in it, linear in the logarithm of time."""
    anchors = np.log1p(anchors_hours)
    return np.array([np.interp(np.log1p(horizons_hours), anchors, unit) for unit in np.eye(len(anchors))]).T


def prior_weights(persistence: Floats, seasonal_weights: Floats) -> Floats:
    """By horizon and feature. `persistence` is how much of the present's prior weights is left at each horizon."""
    seasonal = np.tile(seasonal_weights, (len(persistence), 1))
    return np.hstack([persistence[:, None] * present.FEATURES.prior_weights, seasonal])


def learnt_weights(state: RegressionState, tasks: int, features: int) -> Floats:
    """By task and feature: what to add to the prior weights."""
    return unpack(state.weights).reshape(tasks, features) if state.weights else np.zeros((tasks, features))
