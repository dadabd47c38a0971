"""TDE: transitional day-of-week, equal weight."""

import numpy as np

from idlecast.models.history import DAY, Floats, History, Ints
from idlecast.models.sekma.transitions import PAST_CASES, TransitionModel, count_same_hour_transitions


class TDE(TransitionModel):
    """Counts this hour's transitions on the last 20 days.

    Formula: P(j) is in proportion to #{transitions from the last hour's state i to j} + 0.5 [j = i]
    Reference: Sekma, Elleuch and Dridi (2016), section IV.A.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(TDE(), office(until_hour=9))["p_unavailable"]
    0.68
    """

    name = "tde"
    summary = "transitions at this hour on past days"
    window_s = (PAST_CASES + 1) * DAY

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        return count_same_hour_transitions(history, origins_s, last_state, DAY * np.arange(1, PAST_CASES + 1))
