"""The past origins that a refit learns from, and what followed each."""

from typing import NamedTuple

import numpy as np

from idlecast.models.auto.survival.transitions import Spells
from idlecast.models.history import HOUR, SLOT_S, UNKNOWN, WEEK, Bools, Floats, History, Ints

_ODD_EVERY = 7
_GOLDEN_S = 2225  # of an hour: its multiples spread evenly
_THINNED_AFTER_S = 8 * WEEK
_THINNING = 3
_CHANGE_COUNT = 0.5  # changes come in bursts


class Lessons(NamedTuple):
    origins_s: Ints
    waits_s: Ints
    into: Ints
    counts: Floats
    at_change: Bools

    def some(self, rows: slice | Bools) -> "Lessons":
        return Lessons._make(column[rows] for column in self)


def lessons_since(history: History, start_s: int) -> Lessons:
    """Origins like those asked for: whole hours, some odd times, and up to one change of state in five minutes."""
    hours = np.arange(start_s // HOUR, history.end_s // HOUR + 1)
    odd = hours[hours % _ODD_EVERY == 0]
    # Choosing a slot's first change, unlike its last, says nothing of what follows.
    changes_s = history.times_s[np.diff(history.times_s // SLOT_S, prepend=-1) > 0]
    times_s = np.concatenate((hours * HOUR, odd * HOUR + odd // _ODD_EVERY * _GOLDEN_S % HOUR, changes_s))
    origins_s = np.unique(times_s[(times_s >= start_s) & (times_s < history.end_s)])

    spells = Spells(history)
    spell = spells.at(origins_s)
    waits_s, state = spells.turn_s[spell] - origins_s, spells.state[spell]
    at_change = spells.start_s[spell] == origins_s
    # Most origins lie deep in a long spell and teach little. To save time, one stands for several.
    dull = (waits_s >= HOUR) & (origins_s > history.born_s + _THINNED_AFTER_S)
    chosen = (origins_s // HOUR + origins_s // (24 * HOUR)) % _THINNING == 0
    counts = np.where(dull, chosen * _THINNING, 1) * np.where(at_change, _CHANGE_COUNT, 1) * (state != UNKNOWN)
    return Lessons(origins_s, waits_s, spells.into[spell], counts, at_change).some(counts > 0)
