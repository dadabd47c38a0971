"""The idle time that remains with a given risk, read off the survival curve.

The curve says in which step the risk is used up. Where in that step comes from the host's rhythm, so that a nightly
shutdown is not smeared over hours. Within the first hour it also comes from the waits of like spells, since many
spells have a set length: a reboot, or a laptop that wakes for one minute.
"""

import numpy as np

from idlecast.models.auto.survival.features import Inputs
from idlecast.models.auto.survival.transitions import EDGES_S, HOUR_STEPS, STEPS
from idlecast.models.history import DAY, HOUR, IDLE, UNKNOWN, Floats, Ints

_RHYTHM_WEIGHT = 2  # in like spells


def _place_in_step(inputs: Inputs, steps: Ints, shares: Floats) -> Floats:
    """The quantile of a mixture: the rhythm's smooth spread, and a lump for each like spell that ended in the step."""
    moments, origins = inputs.like_spells, len(steps)
    place = np.flatnonzero(moments.wait_s < np.where(steps < HOUR_STEPS, EDGES_S[steps + 1], 0).take(moments.origin))
    origin, wait_s = moments.origin[place], moments.wait_s[place]
    *_, by_lead, by_start = moments.likeness
    weight = by_lead[place] + by_start[place]
    weight *= (wait_s >= EDGES_S[steps][origin]) & (inputs.spells.into[moments.spell[place]] != UNKNOWN)
    order = np.argsort(origin * HOUR + wait_s)
    origin, wait_s, weight = origin[order], wait_s[order], weight[order]
    totals = np.bincount(origin, weight, origins)
    so_far = np.cumsum(weight) - (np.cumsum(totals) - totals)[origin]
    # Each candidate counts the lumps up to one wait, and leaves the rest of the share to the rhythm.
    wanted = shares * (totals + _RHYTHM_WEIGHT)
    safe_s = inputs.rhythm.wait_s(inputs.origins_s, steps, wanted / _RHYTHM_WEIGHT)
    rest_s = inputs.rhythm.wait_s(inputs.origins_s[origin], steps[origin], (wanted[origin] - so_far) / _RHYTHM_WEIGHT)
    np.minimum.at(safe_s, origin, np.maximum(rest_s, wait_s))
    return safe_s


def safe_time_s(inputs: Inputs, survival: Floats, risk: Floats | float) -> Floats:
    hazard = -np.log(np.vstack([np.ones(survival.shape[1]), survival]))
    allowed = -np.log1p(-risk)
    passed = (hazard[1:] <= allowed).sum(0)
    steps, rows = np.minimum(passed, STEPS - 1), np.arange(len(passed))
    before, after = hazard[steps, rows], hazard[steps + 1, rows]
    waits_s = _place_in_step(inputs, steps, (allowed - before) / (after - before).clip(1e-12))
    return np.where(inputs.state == IDLE, np.where(passed == STEPS, DAY, waits_s), 0)
