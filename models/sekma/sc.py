"""SC, saturating counters (Sekma 2016, after Mickens and Noble).

Each state has a two-bit counter. Every hour of the last day raises its own state's counter and lowers the others.
The highest wins, and a tie goes to the last hour: one odd hour leaves the answer alone, and two change it.
"""

import numpy as np

from idlecast.models.contract import Columns, Model, Params
from idlecast.models.history import HOUR, History, Ints
from idlecast.models.sekma.past_hours import last_hour, recent_hours
from idlecast.models.sekma.transitions import STAYING_PRIOR, chance_columns

PAST_HOURS = 24
SATURATION = 3


class SC(Model):
    kind = "state"
    window_s = PAST_HOURS * HOUR

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        hours, certain = recent_hours(history, origins_s, PAST_HOURS), np.eye(3)
        steps = (2 * certain[hours.state] - 1) * hours.known[..., None]
        counters = np.zeros((len(origins_s), 3))
        for age in reversed(range(PAST_HOURS)):
            counters = np.clip(counters + steps[:, age], 0, SATURATION)
        counters += STAYING_PRIOR * certain[last_hour(history, origins_s).state]
        return chance_columns(certain[counters.argmax(axis=1)])
