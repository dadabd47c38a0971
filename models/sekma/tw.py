"""TW: transitional weekly."""

import numpy as np

from idlecast.models.history import DAY, WEEK, Floats, History, Ints
from idlecast.models.sekma.transitions import PAST_CASES, TransitionModel, count_same_hour_transitions


class TW(TransitionModel):
    """Counts this hour's transitions on this weekday of the last 20 weeks.

    Formula: P(j) is in proportion to #{transitions from the last hour's state i to j} + 0.5 [j = i]
    Reference: Sekma, Elleuch and Dridi (2016), section IV.A.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(TW(), office(until_hour=9))["p_unavailable"]
    0.89
    """

    name = "tw"
    summary = "transitions at this hour of past weeks"
    window_s = PAST_CASES * WEEK + DAY

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        return count_same_hour_transitions(history, origins_s, last_state, WEEK * np.arange(1, PAST_CASES + 1))
