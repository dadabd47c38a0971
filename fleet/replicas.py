"""The chance that at least one of several copies of a job survives, on hosts that tend to fail together.

Hosts share causes that none can forecast alone: the building closes, a class comes in, the power fails. This
is a one-factor Gaussian copula. Each host keeps its own chance, and `correlation` is the share of its variance that
it has in common with the others: 0 for independent hosts, 1 for hosts that always fail in step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from idlecast.models.history import Floats

DEFAULT_CORRELATION = 0.5
"""Halfway between the two extremes, as nothing that hosts publish says which of them share a room."""
MAX_REPLICAS = 32

_LEAST_RISK = 1e-4  # forecasts are rounded to four digits, so 1.0 is not certainty
_GREATEST_RISK = 1 - 1e-12  # the normal quantile of 1 is infinite
_IN_STEP_FROM_CORRELATION = 0.999  # the grid is too coarse beyond this
# The common factor is a standard normal variable, integrated over this grid.
_COMMON_FACTOR = np.linspace(-6, 6, 241)
_DENSITY = np.exp(-(_COMMON_FACTOR**2) / 2)
_WEIGHTS = _DENSITY / _DENSITY.sum()
_erfc = np.vectorize(math.erfc, otypes=[np.float64])


@dataclass(frozen=True)
class Replicas:
    """`chance` is that of at least one copy surviving. If the target is not `reached`, these hosts come nearest."""

    target: float
    copies: int
    reached: bool
    chance: float
    chance_if_independent: float


def chances_of_any(chances: Sequence[float], correlation: float) -> Floats:
    """For the first host, the first two, and so on: the chance that one of them stays idle."""
    risks = np.clip(1 - np.asarray(chances, np.float64), _LEAST_RISK, _GREATEST_RISK)
    if correlation >= _IN_STEP_FROM_CORRELATION:
        return 1 - np.minimum.accumulate(risks)
    # A host fails if sqrt(correlation) x common factor + sqrt(1 - correlation) x its own factor is below its threshold.
    thresholds = np.array([NormalDist().inv_cdf(risk) for risk in risks])[:, None]
    own_factor_limits = (thresholds - math.sqrt(correlation) * _COMMON_FACTOR) / math.sqrt(1 - correlation)
    risks_given_factor = _erfc(-own_factor_limits / math.sqrt(2)) / 2  # the normal distribution function
    any_survives: Floats = 1 - np.cumprod(risks_given_factor, axis=0) @ _WEIGHTS
    return any_survives


def fewest_replicas(chances: Sequence[float], target: float, correlation: float) -> Replicas:
    """How many of these hosts, which come best first, it takes to reach `target`."""
    if not chances:
        return Replicas(target, 0, False, 0, 0)
    together = chances_of_any(chances, correlation).round(6)
    copies = int(np.searchsorted(together, min(target, together[-1]))) + 1
    independent = round(float(chances_of_any(chances[:copies], 0)[-1]), 6)
    return Replicas(target, copies, bool(together[copies - 1] >= target), float(together[copies - 1]), independent)
