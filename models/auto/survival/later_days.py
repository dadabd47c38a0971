"""The hazard of each of the six days after the first, for an idle spell that has lasted until then.

A host has too few such spells to fit a regression of its own, so the weights are fixed and the features are its own:

    hazard of the day = least hazard + exp(weights . features)
"""

from itertools import pairwise

import numpy as np

from idlecast.models.auto.features import FeatureList
from idlecast.models.auto.survival.age_based import ending_rates_per_s
from idlecast.models.auto.survival.transitions import STEPS, SpellTable
from idlecast.models.history import DAY, IDLE, UNKNOWN, WEEK, Floats, Ints

# But for the intercept and the last, each is the logarithm of a hazard for a day.
FEATURES = FeatureList(
    {
        "intercept": -0.35,
        # By the weekly pattern. A spell that outlasts a risky first day is a holiday's, or the like, and so is safer.
        "usual": 0.9,
        "usual_in_week": -0.7,
        "usual_on_first_day": -0.3,
        # Of the host's earlier spells, at about the age that this one will have.
        "at_that_age": 0.65,
        "in_last_week": 0.4,
        "log_days_ahead": -0.3,
    }
)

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
    usual = {
        "usual": usual_by_step[STEPS:],
        "usual_in_week": usual_by_step.sum(axis=0) * (DAY / WEEK),
        "usual_on_first_day": usual_by_step[:STEPS].sum(axis=0),
    }
    values = {
        "intercept": 1,
        **{name: np.log(hazards.clip(*_USUAL_RANGE)) for name, hazards in usual.items()},
        "at_that_age": np.log(_hazard_at_age(spells, origins_s)),
        "in_last_week": np.log(DAY * ending_rates_per_s(spells, origins_s, (WEEK,), _PRIOR_ENDINGS, DAY)),
        "log_days_ahead": np.log(_DAYS_AHEAD),
    }
    return _LEAST_HAZARD + np.exp(FEATURES.prior_sum(FEATURES.stack(values, (len(_DAYS_AHEAD), len(origins_s)))))
