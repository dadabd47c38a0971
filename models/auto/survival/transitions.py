"""A turn is what `auto` forecasts: an idle host ceasing to be idle, or any other host becoming idle."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, HOUR, IDLE, MINUTE, OFF, UNKNOWN, History, Ints

Singles = NDArray[np.float32]

# Step k is the wait from EDGES_S[k] to EDGES_S[k + 1].
EDGES_S = np.array((0, *SURVIVAL_HORIZONS_S))
STEPS = len(SURVIVAL_HORIZONS_S)
HOUR_STEPS = SURVIVAL_HORIZONS_S.index(HOUR) + 1


class Exit(NamedTuple):
    """One way to turn. An idle host has two, which follow different habits: use, and shutdown or sleep."""

    state: int
    into: int
    steps: int


EXITS = (Exit(IDLE, BUSY, STEPS), Exit(IDLE, OFF, STEPS), Exit(BUSY, IDLE, HOUR_STEPS), Exit(OFF, IDLE, HOUR_STEPS))
EXIT_STATES = np.array([way.state for way in EXITS])
EXIT_INTO = np.array([way.into for way in EXITS])
_SIDES = np.array([0, 1, 1, 2])  # by state: idle, not idle, unknown


class Spells:
    """Every spell of a history, after one of `unknown` that stands for all earlier time.

    `turn_s` is when each one's next turn came and `into` the state that followed; `UNKNOWN` if it went unseen.
    `lead` is the length of the spell before, on a log scale that is 0 at about half an hour.
    """

    def __init__(self, history: History) -> None:
        first_s = history.times_s[0] if len(history.times_s) else history.end_s + 1
        edges_s = np.concatenate(([first_s - 1], history.times_s, [history.end_s]))
        states = np.concatenate(([UNKNOWN], history.states, [UNKNOWN]))
        self.start_s, self.length_s, self.state = edges_s[:-1], np.diff(edges_s), states[:-1]
        self.previous = np.append(UNKNOWN, states[:-2])
        self.lead = np.log((np.append(0, self.length_s[:-1]).clip(0) + MINUTE) / (HOUR / 2))
        sides = _SIDES[self.state]
        turned = sides[1:] != sides[:-1]
        following = np.append(np.flatnonzero(turned) + 1, len(sides))[np.append(0, np.cumsum(turned))]
        self.turn_s, self.into = edges_s[following], states[following]
        self.after_turn = np.minimum(following, len(sides) - 1)

    def at(self, times_s: Ints) -> Ints:
        return np.searchsorted(self.start_s[1:], times_s, "right")
