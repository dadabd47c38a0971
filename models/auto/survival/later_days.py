"""The hazard of each of the six days after the first, for an idle spell that has lasted until then.

A host has too few such spells to fit a regression, so the rule has no weights. Two rates give the level: that at which
its earlier spells ended at about the same age, and that of its last week. The weekly pattern gives the shape.

    hazard of the day = least hazard + geometric mean of the two rates * usual hazard of that day / of a mean day
"""

from itertools import pairwise

import numpy as np

from idlecast.models.auto.survival.age_based import ending_rates_per_s
from idlecast.models.auto.survival.transitions import STEPS, SpellTable
from idlecast.models.history import DAY, IDLE, UNKNOWN, WEEK, Floats, Ints

_DAYS_AHEAD = np.arange(1, WEEK // DAY)[:, None]
_USUAL_RANGE = (0.003, 8)
_AGE_RANGE = 0.3  # the share by which an age may differ, and still count as about the same
_PRIOR_ENDINGS = 1
_LEAST_HAZARD = 0.02  # the longest spells are holidays, whose end no feature foresees


def _hazard_at_age(spells: SpellTable, origins_s: Ints) -> Floats:
    """By day and origin: endings for each day at risk. The prior is that a spell lasts as long again."""
    present = spells.at(origins_s)
    ages_days = (origins_s - spells.start_s[present]) / DAY + _DAYS_AHEAD
    bounds_days = np.array([ages_days * (1 - _AGE_RANGE), ages_days * (1 + _AGE_RANGE) + 1])
    long_spells = np.flatnonzero((spells.state == IDLE) & (spells.length_s >= DAY))
    earlier_counts = np.searchsorted(long_spells, present)

    # Past each bound: how many earlier spells ended, and the days for which they went on.
    ended = np.zeros_like(bounds_days)
    went_on_days = np.zeros_like(bounds_days)
    group_starts = np.flatnonzero(np.diff(earlier_counts, prepend=0)).tolist()
    for first, after in pairwise([*group_starts, len(origins_s)]):
        earlier = long_spells[: earlier_counts[first]]
        longest_first = earlier[np.argsort(-spells.length_s[earlier])]
        lengths_days = spells.length_s[longest_first] / DAY
        bounds = bounds_days[..., first:after]
        longer = np.searchsorted(-lengths_days, -bounds, "right")
        ended[..., first:after] = np.append(0, np.cumsum(spells.to_state[longest_first] != UNKNOWN)).take(longer)
        went_on_days[..., first:after] = np.append(0, lengths_days.cumsum()).take(longer) - longer * bounds
    at_risk_days = went_on_days[0] - went_on_days[1]
    hazards: Floats = (ended[0] - ended[1] + _PRIOR_ENDINGS) / (at_risk_days + _PRIOR_ENDINGS * ages_days)
    return hazards


def later_day_hazards(spells: SpellTable, origins_s: Ints, usual_by_step: Floats) -> Floats:
    """By day and origin. `usual_by_step` are the weekly pattern's hazards, for every step of the curve."""
    usual = usual_by_step[STEPS:].clip(*_USUAL_RANGE)
    usual_of_mean_day = (usual_by_step.sum(axis=0) * (DAY / WEEK)).clip(*_USUAL_RANGE)
    in_last_week = DAY * ending_rates_per_s(spells, origins_s, (WEEK,), _PRIOR_ENDINGS, DAY)
    level = np.sqrt(_hazard_at_age(spells, origins_s) * in_last_week)
    hazards: Floats = _LEAST_HAZARD + level * usual / usual_of_mean_day
    return hazards
