"""TW, transitional weekly: this hour's transitions on this weekday of the last 20 weeks (Sekma 2016, IV.A)."""

import numpy as np

from idlecast.models.history import DAY, WEEK, Floats, History, Ints
from idlecast.models.sekma.transitions import PAST_CASES, TransitionModel, tally_same_hour


class TW(TransitionModel):
    window_s = PAST_CASES * WEEK + DAY

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        return tally_same_hour(history, origins_s, last_state, WEEK * np.arange(1, PAST_CASES + 1))
