"""SC: saturating counters."""

import numpy as np

from idlecast.models.contract import Columns, Model, NoParams
from idlecast.models.history import HOUR, History, Ints
from idlecast.models.sekma.past_hours import last_hour, recent_hours
from idlecast.models.sekma.transitions import HOUR_STATES, ONE_HOT, STAYING_PRIOR, chance_columns

PAST_HOURS = 24
SATURATION = 3


class SC(Model[NoParams]):
    """Each state has a two-bit counter over the last day's hours, and the highest wins.

    A tie goes to the last hour: one odd hour leaves the answer alone, and two change it.

    Formula: each hour, counter[s] = clip(counter[s] + (1 if the hour's state is s else -1), 0, 3)
    Reference: Sekma, Elleuch and Dridi (2016), after Mickens and Noble.

    >>> from idlecast.models.examples import forecast, office
    >>> [forecast(SC(), office(until_hour=hour))["p_unavailable"] for hour in (10, 11)]
    [0.0, 1.0]
    """

    name = "sc"
    summary = "saturating counter"
    kind = "state"
    window_s = PAST_HOURS * HOUR

    def predict(self, params: NoParams, history: History, origins_s: Ints) -> Columns:
        hours = recent_hours(history, origins_s, PAST_HOURS)
        increments = (2 * ONE_HOT[hours.state] - 1) * hours.known[..., None]
        counters = np.zeros((len(origins_s), HOUR_STATES))
        for age in reversed(range(PAST_HOURS)):
            counters = np.clip(counters + increments[:, age], 0, SATURATION)
        counters += STAYING_PRIOR * ONE_HOT[last_hour(history, origins_s).state]
        return chance_columns(ONE_HOT[counters.argmax(axis=1)])
