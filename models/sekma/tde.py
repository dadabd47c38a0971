"""TDE, transitional day-of-week equal weight: this hour's transitions on the last 20 days (Sekma 2016, IV.A)."""

import numpy as np

from idlecast.models.history import DAY, Floats, History, Ints
from idlecast.models.sekma.transitions import PAST_CASES, TransitionModel, tally_same_hour


class TDE(TransitionModel):
    window_s = (PAST_CASES + 1) * DAY

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        return tally_same_hour(history, origins_s, last_state, DAY * np.arange(1, PAST_CASES + 1))
