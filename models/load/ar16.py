"""AR(16), and the least squares that HModel shares."""

import numpy as np

from idlecast.models.contract import LOAD_STEPS
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.base import (
    EXPLOSIVE_FIT,
    TOO_LITTLE_LOAD,
    Estimate,
    LoadModel,
    LoadParams,
    has_shape,
    lagged,
    observed,
    training_slots,
)

ROWS_PER_LAG = 4
_RIDGE = 1.0  # in squared percent: nothing beside real variation, and enough for a constant load
_MAX_WEIGHT = 1e3


def least_squares(inputs: Floats, targets: Floats) -> Floats:
    gram = inputs.T @ inputs + _RIDGE * np.eye(inputs.shape[1])
    return np.asarray(np.linalg.solve(gram, inputs.T @ targets), np.float64)


def multi_step_weights(weights: Floats, steps: int) -> Floats | None:
    """Row h holds the lags' weights in the forecast h + 1 steps ahead. None if the forecasts explode."""
    order = len(weights)
    rows = np.zeros((steps + order, order))
    rows[steps:] = np.eye(order)
    for row in reversed(range(steps)):
        rows[row] = weights @ rows[row + 1 : row + 1 + order]
        if np.abs(rows[row]).max() > _MAX_WEIGHT:
            return None
    return rows[steps - 1 :: -1]


class AR16Params(LoadParams, frozen=True):
    mean: float
    weights: list[list[float]]
    """By step and lag."""


class AR16(LoadModel[AR16Params]):
    """An autoregression, fitted daily on the last week. Steps beyond the first iterate it.

    Formula: load(t + 1) - mean = sum over k < 16 of a[k] (load(t - k) - mean)
    Reference: Dinda and O'Hallaron (2000), who recommend it for host load.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(AR16(), office(until_hour=12), digits=0)["load_5m"]
    59.0
    """

    name = "ar16"
    summary = "Dinda's AR(16), refitted daily on a week"

    def __init__(self, steps: tuple[int, ...] = tuple(LOAD_STEPS.values()), order: int = 16) -> None:
        super().__init__(steps)
        self.order = order

    def _last_value(self, reason: str) -> AR16Params:
        return AR16Params(mean=0.0, weights=[[1.0]] * len(self.steps), fallback=reason)

    def can_estimate(self, params: AR16Params) -> bool:
        return has_shape(params.weights, len(self.steps), 1 if params.fallback else self.order)

    def learn(self, load: Load) -> AR16Params:
        slots = training_slots(load, 1)
        if len(slots) < ROWS_PER_LAG * self.order:
            return self._last_value(TOO_LITTLE_LOAD)
        targets = observed(load, slots + 1)
        mean = float(targets.mean())
        one_step = least_squares(lagged(load, slots, self.order) - mean, targets - mean)
        ahead = multi_step_weights(one_step, max(self.steps))
        if ahead is None:
            return self._last_value(EXPLOSIVE_FIT)
        return AR16Params(mean, [ahead[step - 1].tolist() for step in self.steps])

    def estimate(self, params: AR16Params, load: Load, slots: Ints) -> Estimate:
        weights = np.array(params.weights)
        deviations = lagged(load, slots, weights.shape[1]) - params.mean
        return Estimate(params.mean + deviations @ weights.T)
