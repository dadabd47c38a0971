"""TDEW: this hour's transitions on the last 20 weekdays, or the last 20 weekend days (Sekma 2016, IV.A).

For 11:00 on a Tuesday it reads 11:00 on Monday, Friday, Thursday and so on, by the host's own clock.
"""

import numpy as np

from idlecast.models.history import DAY, WEEK, Floats, History, Ints, is_weekend
from idlecast.models.sekma.transitions import PAST_CASES, TransitionModel, tally_same_hour

_WEEKS = PAST_CASES // 2


def _like_days_back_s(day: int) -> Ints:
    back_s = DAY * np.arange(1, 7 * _WEEKS + 1)
    weekend = is_weekend(day * DAY - np.append(0, back_s))
    alike_s: Ints = back_s[weekend[1:] == weekend[0]]
    return alike_s[:PAST_CASES]


_BACK_S = np.array([_like_days_back_s(day) for day in range(7)])


class TDEW(TransitionModel):
    window_s = _WEEKS * WEEK + DAY

    def counts(self, history: History, origins_s: Ints, last_state: Ints) -> Floats:
        return tally_same_hour(history, origins_s, last_state, _BACK_S[history.clock.local(origins_s) // DAY % 7])
