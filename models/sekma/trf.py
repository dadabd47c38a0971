"""TRF: transitional recent hours, with freshness."""

import numpy as np

from idlecast.models.history import HOUR, Floats, History, Ints
from idlecast.models.sekma.past_hours import recent_hours
from idlecast.models.sekma.transitions import TransitionModel, count_transitions

PAST_HOURS = 168
FRESHNESS = np.arange(PAST_HOURS, 0, -1) * 2 / (PAST_HOURS + 1)


class TRF(TransitionModel):
    """Counts the last 168 hours' transitions. The paper gives no weights; ours fall linearly with age and average 1.

    Formula: P(j) is in proportion to the weight of transitions from the last hour's state i to j, + 0.5 [j = i]
    Reference: Sekma, Elleuch and Dridi (2016), after Rood and Lewis.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(TRF(), office(until_hour=9))["p_unavailable"]
    0.02
    """

    name = "trf"
    summary = "transitions of recent hours, the freshest weighing most"
    window_s = (PAST_HOURS + 1) * HOUR

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        hours = recent_hours(history, origins_s, PAST_HOURS + 1)
        known = hours.known[:, 1:] & hours.known[:, :-1]
        before = hours.state[:, 1:]
        after = hours.state[:, :-1]
        return count_transitions(last_state, before, after, FRESHNESS * known)
