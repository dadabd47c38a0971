"""Allows for what a host has not yet seen, in the steps after the first hour. It fades over the host's first months.

The regressions have few outcomes to learn those steps from, so their hazards are drawn toward the weekly pattern's.
And a short history has missed the rare events, such as an update or the end of a holiday, so their hazard is added.
"""

import numpy as np

from idlecast.models.auto.survival.transitions import CURVE_EDGES_S, STEPS, STEPS_IN_HOUR
from idlecast.models.history import DAY, HOUR, WEEK, Floats, Ints

_FADE_S = 8 * WEEK
_PATTERN_WEIGHT = 0.5  # on a new host, and on a logarithmic scale
_MAX_RATIO = 3  # where the two differ by more, the regressions know something, such as how old the spell is

_SURPRISES_FROM_S = 4 * HOUR
_SURPRISE_DAYS = (np.diff(CURVE_EDGES_S) / DAY * (CURVE_EDGES_S[:-1] >= _SURPRISES_FROM_S))[:, None]
_NEW_HOST_SURPRISES_PER_DAY = 0.16
_LASTING_SURPRISES_PER_DAY = 0.01


def allowing_for_inexperience(hazards: Floats, usual: Floats, host_age_s: Ints) -> Floats:
    """The hazards, the model's and the weekly pattern's, are by step of the curve and origin."""
    newness = np.exp(-host_age_s / _FADE_S)
    drawn = slice(STEPS_IN_HOUR, STEPS)
    hazards = hazards.copy()
    hazards[drawn] *= (usual[drawn] / hazards[drawn]).clip(1 / _MAX_RATIO, _MAX_RATIO) ** (_PATTERN_WEIGHT * newness)
    hazards += _SURPRISE_DAYS[: len(hazards)] * (_LASTING_SURPRISES_PER_DAY + _NEW_HOST_SURPRISES_PER_DAY * newness)
    return hazards
