"""Adaptive conformal inference (Gibbs and Candès, 2021): steer a promise by its own misses."""

import math

from idlecast.models.contract import Params

_PRIOR_MISSES = 40


def steered(state: Params, misses: float, promises: float, aim: float, least_gain: float) -> Params:
    """`risk` is the miss rate to ask of a model so that the true one is `aim`. It stays within a factor of 4.

    The steps are on a log scale, and long while few promises have been judged.
    """
    judged = state["judged"] + promises
    gain = min(max(1 / (aim * judged + _PRIOR_MISSES), least_gain), 1 / (aim * promises + 1))
    risk = state["risk"] * math.exp(max(gain * (aim * promises - misses), -1))
    return {"risk": min(max(risk, aim / 4), aim * 4), "judged": judged}
