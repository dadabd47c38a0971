"""90% intervals for the load: quantiles of past errors, scaled by the load's volatility at the origin."""

import numpy as np
from msgspec import field

from idlecast.models.auto.conformal import RiskState, update_risk
from idlecast.models.auto.regression import pack, unpack
from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.base import MIN_ERRORS, observed

RISK = 0.1
KEPT_ERRORS = 1000
_MIN_RISK_GAIN = 0.006
_RECENT_SLOTS = 144
# For each step. The further ahead it is, the longer the volatility's memory and the less it counts.
_VOLATILITY_MEMORY_SLOTS = np.array([4, 12, 48])
_VOLATILITY_EXPONENTS = np.array([0.8, 0.6, 0.2])
_RECENCY_WEIGHTS = np.exp(-np.arange(_RECENT_SLOTS)[:, None] / _VOLATILITY_MEMORY_SLOTS)
# With no change observed, the volatility is their ratio: 10 percent.
_PRIOR_CHANGE = 0.1
_PRIOR_WEIGHT = 0.01
_VOLATILITY_FLOOR = 0.1


class IntervalState(Params, frozen=True):
    """For one step. `errors` are packed; they and the `margins` below and above are in units of the error scale."""

    risk: RiskState | None = field(default=None, name="steering")
    errors: bytes = b""
    margins: tuple[float, float] | None = None


def error_scales(load: Load, slots: Ints) -> Floats:
    """By slot and step: a power of the recent mean absolute change."""
    changes = np.abs(np.diff(observed(load, slots[:, None] - np.arange(_RECENT_SLOTS + 1))))
    weighted_sum = np.nan_to_num(changes) @ _RECENCY_WEIGHTS + _PRIOR_CHANGE
    total_weight = np.isfinite(changes) @ _RECENCY_WEIGHTS + _PRIOR_WEIGHT
    scales: Floats = (weighted_sum / total_weight + _VOLATILITY_FLOOR) ** _VOLATILITY_EXPONENTS
    return scales


def interval(state: IntervalState, percent: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Until enough errors are known, any load is allowed."""
    if state.margins is None:
        return np.zeros_like(percent), np.full_like(percent, 100)
    below, above = state.margins
    return np.maximum(percent + scale * below, 0), np.minimum(percent + scale * above, 100)


def update_interval(state: IntervalState, percent: Floats, scale: Floats, truth: Floats, step: int) -> IntervalState:
    """`truth` is NaN where there is nothing new to learn."""
    known = np.isfinite(truth)
    risk = state.risk or RiskState(RISK, judged=0)
    if state.margins is not None:
        low, high = interval(state, percent, scale)
        misses = int(np.count_nonzero((truth < low) | (truth > high)))
        risk = update_risk(risk, misses, int(np.count_nonzero(known)), RISK, _MIN_RISK_GAIN)

    # Neighbouring errors of a long step are much alike, so few are kept.
    keep_every = 1 + step.bit_length() // 2
    new_errors = ((truth - percent) / scale)[known][::keep_every]
    errors = np.append(unpack(state.errors), new_errors)[-KEPT_ERRORS:]
    if len(errors) < MIN_ERRORS:
        return IntervalState(risk, pack(errors))
    tail = risk.risk / 2
    below, above = np.quantile(errors, (tail, 1 - tail), method="weibull").tolist()
    return IntervalState(risk, pack(errors), margins=(min(below, 0.0), max(above, 0.0)))
