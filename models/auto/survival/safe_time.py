"""The idle time that remains with a given risk: a low quantile of the survival curve.

Within the first hour, the waits of similar spells also say where in a step the risk is used up, since many spells have
a set length: a reboot, or a laptop that wakes for one minute. They never take the chance below `LEAST_SAFE_CHANCE`.
"""

import math

import numpy as np

from idlecast.models.auto.survival.features import Covariates
from idlecast.models.auto.survival.fine_curve import FineCurve
from idlecast.models.auto.survival.transitions import STEP_ENDS_S, STEP_STARTS_S, STEPS_IN_HOUR
from idlecast.models.contract import LEAST_SAFE_CHANCE
from idlecast.models.history import DAY, HOUR, UNKNOWN, Floats, Ints

MAX_RISK = 1 - LEAST_SAFE_CHANCE - 0.0002  # with room for rounding
_CURVE_WEIGHT = 2  # in similar spells
_DIGITS = 3  # so that rounding errors never carry a safe time past the second at which a spell ends
_TINY = 1e-12


def _point_masses(covariates: Covariates, rows: Ints, row_steps: Ints) -> tuple[Ints, Ints, Floats]:
    """The place in `rows`, wait and weight of similar spells, so sorted. Only those that ended in the step count."""
    analogs = covariates.similar_spells
    steps = np.full(len(covariates.origins_s), STEPS_IN_HOUR)
    steps[rows] = np.minimum(row_steps, STEPS_IN_HOUR)
    limit_s = np.where(steps < STEPS_IN_HOUR, STEP_ENDS_S[steps], 0)
    early = np.flatnonzero(analogs.wait_s < limit_s.take(analogs.origin))
    in_step = analogs.wait_s[early] >= STEP_STARTS_S[steps][analogs.origin[early]]
    uncensored = covariates.spells.to_state[analogs.spell[early]] != UNKNOWN
    chosen = early[in_step & uncensored]
    origin = np.searchsorted(rows, analogs.origin[chosen])
    wait_s = analogs.wait_s[chosen]
    weight = analogs.weights["spells_by_preceding"][chosen] + analogs.weights["spells_by_start"][chosen]
    order = np.argsort(origin * HOUR + wait_s)
    return origin[order], wait_s[order], weight[order]


def _quantile_s(covariates: Covariates, rows: Ints, curve: FineCurve, allowed_hazard: Floats) -> Floats:
    """Of a mixture: the curve's smooth spread in the step, and a point mass for each similar spell that ended there."""
    origins = np.arange(len(allowed_hazard))
    steps = curve.steps(allowed_hazard, origins)
    at_start = curve.at_edges[steps, origins]
    step_hazard = np.maximum(curve.at_edges[steps + 1, origins] - at_start, _TINY)
    origin, wait_s, weight = _point_masses(covariates, rows, steps)
    total_mass = np.bincount(origin, weight, len(steps))
    mass_of_earlier_origins = np.cumsum(total_mass) - total_mass
    mass_so_far = np.cumsum(weight) - mass_of_earlier_origins[origin]
    wanted_mass = (allowed_hazard - at_start) / step_hazard * (total_mass + _CURVE_WEIGHT)

    # Each candidate counts the point masses up to one wait, and leaves the rest to the curve. The least wins.
    owners = np.append(origins, origin)  # each origin's first candidate counts none
    remaining_shares = np.append(wanted_mass, wanted_mass[origin] - mass_so_far) / _CURVE_WEIGHT
    smooth_s = curve.wait_s(at_start[owners] + remaining_shares.clip(0, 1) * step_hazard[owners], owners)
    quantile_s = smooth_s[: len(steps)]
    np.minimum.at(quantile_s, origin, np.maximum(smooth_s[len(steps) :], wait_s))
    return quantile_s


def safe_time_s(covariates: Covariates, rows: Ints, curve: FineCurve, risk: Floats | float) -> Floats:
    """At some `rows` of the covariates, which are the idle origins of the curve."""
    origins = np.arange(len(rows))
    allowed_hazard = np.broadcast_to(-np.log1p(-np.minimum(risk, MAX_RISK)), len(origins))
    longest_s = curve.wait_s(np.full(len(origins), -math.log1p(-MAX_RISK)), origins)
    return np.minimum(np.minimum(_quantile_s(covariates, rows, curve, allowed_hazard), longest_s), DAY).round(_DIGITS)
