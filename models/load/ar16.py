"""AR(16), the model that Dinda and O'Hallaron (2000) recommend for host load, fitted daily on the last week.

The next slot's distance from the mean is a weighted sum of the last 16 distances; further steps iterate that.
"""

import numpy as np

from idlecast.models.contract import LOAD_STEPS, Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.base import Estimate, LoadModel, lagged, observed, training_slots

ROWS_PER_LAG = 4
TOO_LITTLE_LOAD = "too little load was observed for a fit, so the last value stands"
_RIDGE = 1.0  # in squared percent: nothing beside real variation, and enough for a constant load
_LARGEST_GAIN = 1e3


def least_squares(inputs: Floats, targets: Floats) -> Floats:
    gram = inputs.T @ inputs + _RIDGE * np.eye(inputs.shape[1])
    return np.asarray(np.linalg.solve(gram, inputs.T @ targets), np.float64)


def iterated(weights: Floats, steps: int) -> Floats | None:
    """Row h holds the lags' weights in the forecast h + 1 steps ahead. None if the forecasts explode."""
    order = len(weights)
    rows = np.zeros((steps + order, order))
    rows[steps:] = np.eye(order)
    for row in reversed(range(steps)):
        rows[row] = weights @ rows[row + 1 : row + 1 + order]
        if np.abs(rows[row]).max() > _LARGEST_GAIN:
            return None
    return rows[steps - 1 :: -1]


class AR16(LoadModel):
    def __init__(self, steps: tuple[int, ...] = tuple(LOAD_STEPS.values()), order: int = 16) -> None:
        super().__init__(steps)
        self.order = order

    def learn(self, load: Load) -> Params:
        slots = training_slots(load, 1)
        last_value = {"mean": 0.0, "weights": [[1.0]] * len(self.steps)}
        if len(slots) < ROWS_PER_LAG * self.order:
            return last_value | {"fallback": TOO_LITTLE_LOAD}
        targets = observed(load, slots + 1)
        mean = float(targets.mean())
        ahead = iterated(least_squares(lagged(load, slots, self.order) - mean, targets - mean), max(self.steps))
        if ahead is None:
            return last_value | {"fallback": "the fit is explosive, so the last value stands"}
        return {"mean": mean, "weights": [ahead[step - 1].tolist() for step in self.steps]}

    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        weights, mean = np.array(params["weights"]), params["mean"]
        return Estimate(mean + (lagged(load, slots, weights.shape[1]) - mean) @ weights.T)
