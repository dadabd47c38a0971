"""A simple estimate of survival that knows nothing of the calendar: only the spell's age, and how often spells end.

It is `by-age` with a better prior. The prior treats the spell's hazard as unknown, and gamma-distributed around the
host's recent rate, so that each hour which the spell lasts lowers it:

    S(length) = (1 + rate * length / shape) ** -shape

A few spells are of another kind, as when a laptop is left on for days, and have a far smaller shape. The longer a spell
lasts, the more likely it is to be one of those.

Two life tables update that prior: of all earlier spells that reached this age, and of the latest ones.
"""

import numpy as np

from idlecast.models.auto.survival.features import Covariates
from idlecast.models.auto.survival.transitions import STEP_EDGES_S, SpellTable
from idlecast.models.history import DAY, HOUR, IDLE, UNKNOWN, Floats, Ints

_USUAL_SHAPE = 3
_RARE_SHAPE = 0.3
_RARE_SHARE = 0.005
_RATE_WINDOWS_S = (3 * DAY, 21 * DAY)
# A new host's idle spells are taken to last eight hours.
_PRIOR_ENDINGS = 0.5
_PRIOR_IDLE_S = 4 * HOUR
# In the order in which they are applied, with the weight, in spells, of the estimate that each one updates.
_LIFE_TABLE_PRIOR_WEIGHTS = {"spells_by_age": 8, "spells_by_recency": 4}


def ending_rates_per_s(
    spells: SpellTable, origins_s: Ints, windows_s: tuple[int, ...], prior_endings: float, prior_idle_s: int
) -> Floats:
    """By window and origin: how many idle spells ended in it, for each idle second."""
    is_idle = spells.state == IDLE
    idle_before_s = np.append(0, np.cumsum(spells.length_s * is_idle))
    endings_before = np.append(0, np.cumsum(is_idle & (spells.to_state != UNKNOWN)))

    times_s = origins_s - np.array((0, *windows_s))[:, None]
    spell = spells.at(times_s)
    idle_s = idle_before_s[spell] + is_idle[spell] * (times_s - spells.start_s[spell])
    endings = endings_before[spell]
    rates: Floats = (endings[0] - endings[1:] + prior_endings) / (idle_s[0] - idle_s[1:] + prior_idle_s)
    return rates


def _prior_survival(expected_endings: Floats) -> Floats:
    usual = (1 + expected_endings / _USUAL_SHAPE) ** -_USUAL_SHAPE
    rare = (1 + expected_endings / _RARE_SHAPE) ** -_RARE_SHAPE
    return usual + _RARE_SHARE * (rare - usual)


def age_based_hazards(covariates: Covariates) -> Floats:
    """The cumulative hazard of each step, by step and idle origin."""
    idle = covariates.idle_rows
    origins_s = covariates.origins_s[idle]
    rates_per_s = ending_rates_per_s(covariates.spells, origins_s, _RATE_WINDOWS_S, _PRIOR_ENDINGS, _PRIOR_IDLE_S)
    rate_per_s = np.exp(np.log(rates_per_s).mean(axis=0))
    at_edges = _prior_survival(rate_per_s * (covariates.age_s[idle] + STEP_EDGES_S[:, None]))
    step_survival = at_edges[1:] / at_edges[:-1]
    for kernel, prior_weight in _LIFE_TABLE_PRIOR_WEIGHTS.items():
        events, survivors = covariates.idle_life_table(kernel)
        step_survival = (survivors + prior_weight * step_survival) / (events + survivors + prior_weight)
    hazards: Floats = -np.log(step_survival)
    return hazards
