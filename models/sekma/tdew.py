"""TDEW: TDE with weekdays and weekend days kept apart."""

import numpy as np

from idlecast.models.history import DAY, WEEK, Floats, History, Ints, is_weekend
from idlecast.models.sekma.transitions import PAST_CASES, TransitionModel, count_same_hour_transitions

_WEEKS = PAST_CASES // 2  # a week has two weekend days


def _same_type_days_back_s(day: int) -> Ints:
    back_s = DAY * np.arange(1, 7 * _WEEKS + 1)
    same_type_s: Ints = back_s[is_weekend(day * DAY - back_s) == is_weekend(np.array(day * DAY))]
    return same_type_s[:PAST_CASES]


_BACK_S_BY_WEEKDAY = np.array([_same_type_days_back_s(day) for day in range(7)])


class TDEW(TransitionModel):
    """Counts this hour's transitions on the last 20 weekdays, or the last 20 weekend days.

    For 11:00 on a Tuesday it reads 11:00 on Monday, Friday, Thursday and so on, by the host's own clock.

    Formula: P(j) is in proportion to #{transitions from the last hour's state i to j} + 0.5 [j = i]
    Reference: Sekma, Elleuch and Dridi (2016), section IV.A.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(TDEW(), office(until_hour=9))["p_unavailable"]
    0.98
    """

    name = "tdew"
    summary = "transitions at this hour on past days of the same type"
    window_s = _WEEKS * WEEK + DAY

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        weekday = history.clock.local(origins_s) // DAY % 7
        return count_same_hour_transitions(history, origins_s, last_state, _BACK_S_BY_WEEKDAY[weekday])
