"""Empirical survival, given the spell's age.

Of the latest finished idle spells that reached this one's age, the share that lasted a further h:

    S(h | age) = (#{length >= age + h} + 1) / (#{length >= age} + 1.1)

The added counts make a spell older than any before it likely, but not certain, to go on.
"""

from itertools import pairwise

import numpy as np

from idlecast.models.contract import SURVIVAL_HORIZONS_S, Columns, Model, Params
from idlecast.models.history import IDLE, WEEK, History, Ints

SPELLS = 300
_REACH_S = np.array((0, *SURVIVAL_HORIZONS_S))


class ByAge(Model):
    kind = "state"
    window_s = 52 * WEEK
    refit_every_s = 4 * WEEK

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        spells = history.spells(IDLE)
        lengths_s, ends_s = spells.lengths_s[~spells.censored], spells.ends_s[~spells.censored]
        rows = np.flatnonzero(history.state_at(origins_s) == IDLE)
        reach_s = history.age_at(origins_s[rows])[:, None] + _REACH_S
        finished = np.searchsorted(ends_s, origins_s[rows], "right")
        edges = [*np.flatnonzero(np.diff(finished, prepend=-1)).tolist(), len(rows)]
        longer = np.empty_like(reach_s)
        for first, after in pairwise(edges):
            past_s = np.sort(lengths_s[max(finished[first] - SPELLS, 0) : finished[first]])
            longer[first:after] = len(past_s) - past_s.searchsorted(reach_s[first:after])
        survival = np.zeros((len(origins_s), len(SURVIVAL_HORIZONS_S)))
        survival[rows] = (longer[:, 1:] + 1) / (longer[:, :1] + 1.1)
        return {"survival": survival}
