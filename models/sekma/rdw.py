"""RDW (Sekma 2016, figure 9): the first accepted VAR of recent, daily and weekly, else tendency.

A sub-series is built only if no earlier analysis answers for its hours.
"""

from idlecast.models.sekma.past_analyses import DAILY, HOURLY, WEEKLY
from idlecast.models.sekma.var import VAR


class RDW(VAR):
    analyses = (HOURLY, DAILY, WEEKLY)
