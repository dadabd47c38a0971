"""90% intervals for the load: quantiles of past errors, scaled by how restless the load is at the origin."""

import numpy as np

from idlecast.models.auto.conformal import steered
from idlecast.models.auto.packing import pack, unpack
from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.base import observed

RISK = 0.1
KEPT_ERRORS = 1000
FEWEST_ERRORS = 20
_RECENT_SLOTS = 144
_MEMORY_SLOTS = np.array([4, 12, 48])  # for each step
_RECENCY = np.exp(-np.arange(_RECENT_SLOTS)[:, None] / _MEMORY_SLOTS)
_POWERS = np.array([0.8, 0.6, 0.2])
_GAIN = 0.006


def spread(load: Load, slots: Ints) -> Floats:
    """By slot and step. It follows the recent changes less the further ahead the step is."""
    changes = np.abs(np.diff(observed(load, slots[:, None] - np.arange(_RECENT_SLOTS + 1))))
    restless: Floats = (np.nan_to_num(changes) @ _RECENCY + 0.1) / (np.isfinite(changes) @ _RECENCY + 0.01)
    spreads: Floats = (restless + 0.1) ** _POWERS
    return spreads


def bounds(state: Params, percent: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Until enough errors are known, any load is allowed."""
    if "margins" not in state:
        return np.zeros_like(percent), np.full_like(percent, 100)
    below, above = state["margins"]
    return np.maximum(percent + spread * below, 0), np.minimum(percent + spread * above, 100)


def learn(state: Params, percent: Floats, spread: Floats, truth: Floats, step: int) -> Params:
    """`truth` is NaN where there is nothing new to learn."""
    seen = np.isfinite(truth)
    percent, spread, truth = percent[seen], spread[seen], truth[seen]
    steering = state.get("steering", {"risk": RISK, "judged": 0})
    if "margins" in state:
        low, high = bounds(state, percent, spread)
        steering = steered(steering, int(np.count_nonzero((truth < low) | (truth > high))), len(truth), RISK, _GAIN)
    # Neighbouring errors of a long step are much alike, so few are kept.
    fresh = ((truth - percent) / spread)[:: 1 + step.bit_length() // 2]
    errors = np.append(unpack(state.get("errors", "")), fresh)[-KEPT_ERRORS:]
    state = {"steering": steering, "errors": pack(errors)}
    if len(errors) >= FEWEST_ERRORS:
        below, above = np.quantile(errors, (steering["risk"] / 2, 1 - steering["risk"] / 2), method="weibull").tolist()
        state["margins"] = [min(below, 0.0), max(above, 0.0)]
    return state
