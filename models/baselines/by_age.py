"""Empirical survival, given the spell's age."""

from itertools import pairwise

import numpy as np

from idlecast.models.contract import SURVIVAL_HORIZONS_S, Columns, Model, NoParams
from idlecast.models.history import HOUR, IDLE, WEEK, History, Ints

SPELLS = 300
_PRIOR_SURVIVORS = 1
_PRIOR_AT_RISK = 1.1
_POINTS_S = HOUR * np.array([3, 6, 12, 20, 36, 48, 72, 120, 168], np.int32)
_HORIZONS_S = np.array((0, *SURVIVAL_HORIZONS_S, *_POINTS_S))


class ByAge(Model[NoParams]):
    """Of the latest finished idle spells that reached this one's age, the share that lasted a further h.

    The added counts make a spell older than any before it likely, but not certain, to go on.

    Formula: S(h | age) = (#{length >= age + h} + 1) / (#{length >= age} + 1.1)
    Reference: the empirical conditional survival function; docs/replay.md lists the baselines.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(ByAge(), office(until_hour=7))["survival"][-3:]
    [0.24, 0.24, 0.24]
    """

    name = "by-age"
    summary = "empirical survival, given the spell's age"
    kind = "state"
    window_s = 52 * WEEK
    refit_every_s = 4 * WEEK

    def predict(self, params: NoParams, history: History, origins_s: Ints) -> Columns:
        spells = history.spells(IDLE)
        lengths_s = spells.lengths_s[~spells.censored]
        ends_s = spells.ends_s[~spells.censored]
        idle_rows = np.flatnonzero(history.state_at(origins_s) == IDLE)
        needed_s = history.age_at(origins_s[idle_rows])[:, None] + _HORIZONS_S
        finished = np.searchsorted(ends_s, origins_s[idle_rows], "right")

        # Origins with the same finished spells share one sorted sample.
        group_starts = np.flatnonzero(np.diff(finished, prepend=-1)).tolist()
        reached = np.empty_like(needed_s)
        for first, after in pairwise([*group_starts, len(idle_rows)]):
            sample_s = np.sort(lengths_s[max(finished[first] - SPELLS, 0) : finished[first]])
            reached[first:after] = len(sample_s) - sample_s.searchsorted(needed_s[first:after])

        at_risk = reached[:, :1]
        survivors = reached[:, 1:]
        survival = np.zeros((len(origins_s), survivors.shape[1]))
        survival[idle_rows] = (survivors + _PRIOR_SURVIVORS) / (at_risk + _PRIOR_AT_RISK)
        return {
            "survival": survival[:, : len(SURVIVAL_HORIZONS_S)],
            "point_times_s": np.tile(_POINTS_S, (len(origins_s), 1)),
            "point_chances": survival[:, len(SURVIVAL_HORIZONS_S) :],
        }
