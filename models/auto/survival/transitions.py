"""The events that the hazard model forecasts, and its steps of time.

A transition is an idle host ceasing to be idle, or any other host becoming idle. A change between busy and off is none.
"""

from typing import NamedTuple

import numpy as np

from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, UNKNOWN, WEEK, History, Ints

# Step k is the wait from STEP_EDGES_S[k] to STEP_EDGES_S[k + 1].
STEP_EDGES_S = np.array((0, *SURVIVAL_HORIZONS_S))
STEP_STARTS_S = STEP_EDGES_S[:-1]
STEP_ENDS_S = STEP_EDGES_S[1:]
STEPS = len(SURVIVAL_HORIZONS_S)
# The curve goes on from there in steps of a day.
CURVE_EDGES_S = np.append(STEP_EDGES_S, np.arange(2 * DAY, WEEK + 1, DAY))
STEPS_IN_HOUR = SURVIVAL_HORIZONS_S.index(HOUR) + 1


class Cause(NamedTuple):
    """One of the competing risks, and for how many steps it is modelled."""

    from_state: int
    to_state: int
    steps: int


# An idle host has two, which follow different habits: the owner's return, and shutdown or sleep.
OWNER_RETURNS = Cause(IDLE, BUSY, STEPS)
SHUTS_DOWN = Cause(IDLE, OFF, STEPS)
OWNER_LEAVES = Cause(BUSY, IDLE, STEPS_IN_HOUR)
STARTS_UP = Cause(OFF, IDLE, STEPS_IN_HOUR)
CAUSES = (OWNER_RETURNS, SHUTS_DOWN, OWNER_LEAVES, STARTS_UP)
FROM_STATES = np.array([cause.from_state for cause in CAUSES])
TO_STATES = np.array([cause.to_state for cause in CAUSES])

_SIDE_OF_STATE = np.array([IDLE, BUSY, BUSY, UNKNOWN])  # off is on busy's side
_TYPICAL_SPELL_S = HOUR / 2


class SpellTable:
    """Every spell of a history, after one of `unknown` that stands for all earlier time.

    `transition_s` is when each spell's next transition came, `to_state` what followed (`UNKNOWN` if it is censored),
    and `next_spell` that spell's row. `previous_log_length` is 0 for a preceding spell of about half an hour.
    """

    def __init__(self, history: History) -> None:
        first_s = history.times_s[0] if len(history.times_s) else history.end_s + 1
        edges_s = np.concatenate(([first_s - 1], history.times_s, [history.end_s]))
        states = np.concatenate(([UNKNOWN], history.states, [UNKNOWN]))
        self.start_s = edges_s[:-1]
        self.length_s = np.diff(edges_s)
        self.state = states[:-1]

        self.previous_state = np.append(UNKNOWN, states[:-2])
        previous_length_s = np.append(0, self.length_s[:-1]).clip(0)
        self.previous_log_length = np.log((previous_length_s + MINUTE) / _TYPICAL_SPELL_S)

        count = len(self.state)
        sides = _SIDE_OF_STATE[self.state]
        ends_in_transition = sides[1:] != sides[:-1]
        rows_after_transitions = np.append(np.flatnonzero(ends_in_transition) + 1, count)
        transitions_so_far = np.append(0, np.cumsum(ends_in_transition))
        following = rows_after_transitions[transitions_so_far]
        self.transition_s = edges_s[following]
        self.to_state = states[following]
        self.next_spell = np.minimum(following, count - 1)

    def at(self, times_s: Ints) -> Ints:
        """The row of the spell that was running at each time."""
        return np.searchsorted(self.start_s[1:], times_s, "right")

    def at_ascending(self, times_s: Ints) -> Ints:
        """As `at`, and faster where the times far outnumber the spells among them."""
        first, last = self.at(times_s[[0, -1]])
        first_times = np.searchsorted(times_s, self.start_s[first + 1 : last + 1])
        edges = np.concatenate(([0], first_times, [len(times_s)]))
        return np.repeat(np.arange(first, last + 1), np.diff(edges))
