"""Adaptive conformal inference (Gibbs and Candès, 2021): correct a promise by its own misses."""

import math

from idlecast.models.contract import Params

_PRIOR_MISSES = 40
_MAX_FACTOR = 4  # between the risk and its target
_MAX_LOG_FALL = 1  # in one update


class RiskState(Params, frozen=True):
    """`risk` is the miss rate to ask of a model so that the true one meets the target, after `judged` promises."""

    risk: float
    judged: float


def update_risk(state: RiskState, misses: float, promises: float, target: float, min_gain: float) -> RiskState:
    """A step on a log scale, which is long while few promises have been judged."""
    judged = state.judged + promises
    expected_misses = target * promises
    gain = max(1 / (target * judged + _PRIOR_MISSES), min_gain)
    gain = min(gain, 1 / (expected_misses + 1))  # so that a large batch cannot overshoot
    log_step = max(gain * (expected_misses - misses), -_MAX_LOG_FALL)
    risk = state.risk * math.exp(log_step)
    return RiskState(min(max(risk, target / _MAX_FACTOR), target * _MAX_FACTOR), judged)
