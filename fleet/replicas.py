"""The chance that at least one of several copies of a job survives, on hosts that tend to fail together.

Hosts share causes that none can forecast alone: the building closes, a class comes in, the power fails. This
is a one-factor Gaussian copula. Each host keeps its own chance, and `correlation` is the share of its luck that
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

_SUREST = 1e-4  # forecasts are rounded to four digits, so 1.0 is not certainty
_COMMON_LUCK = np.linspace(-6, 6, 241)
_WEIGHTS = np.exp(-(_COMMON_LUCK**2) / 2) / np.exp(-(_COMMON_LUCK**2) / 2).sum()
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
    risks = np.clip(1 - np.asarray(chances, np.float64), _SUREST, 1 - 1e-12)
    if correlation >= 0.999:
        return 1 - np.minimum.accumulate(risks)
    limits = np.array([NormalDist().inv_cdf(risk) for risk in risks])[:, None]
    given_luck = _erfc((math.sqrt(correlation) * _COMMON_LUCK - limits) / math.sqrt(2 * (1 - correlation))) / 2
    any_survives: Floats = 1 - np.cumprod(given_luck, axis=0) @ _WEIGHTS
    return any_survives


def fewest_replicas(chances: Sequence[float], target: float, correlation: float) -> Replicas:
    """How many of these hosts, which come best first, it takes to reach `target`."""
    if not chances:
        return Replicas(target, 0, False, 0, 0)
    together = chances_of_any(chances, correlation).round(6)
    copies = int(np.searchsorted(together, min(target, together[-1]))) + 1
    independent = round(float(chances_of_any(chances[:copies], 0)[-1]), 6)
    return Replicas(target, copies, bool(together[copies - 1] >= target), float(together[copies - 1]), independent)
