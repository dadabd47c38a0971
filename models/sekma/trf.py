"""TRF, transitional recent hours with freshness: the last 168 hours' transitions (Sekma 2016, after Rood and Lewis).

The paper gives no weights. Ours fall linearly with age and average 1.
"""

import numpy as np

from idlecast.models.history import HOUR, Floats, History, Ints
from idlecast.models.sekma.past_hours import recent_hours
from idlecast.models.sekma.transitions import TransitionModel, tally

PAST_HOURS = 168
FRESHNESS = np.arange(PAST_HOURS, 0, -1) * 2 / (PAST_HOURS + 1)


class TRF(TransitionModel):
    window_s = (PAST_HOURS + 1) * HOUR

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        hours = recent_hours(history, origins_s, PAST_HOURS + 1)
        known = hours.known[:, 1:] & hours.known[:, :-1]
        return tally(last_state, hours.state[:, 1:], hours.state[:, :-1], FRESHNESS * known)
