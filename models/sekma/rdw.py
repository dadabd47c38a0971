"""RDW: recent, daily, weekly."""

from idlecast.models.sekma.past_analyses import DAILY, HOURLY, WEEKLY
from idlecast.models.sekma.var import VAR


class RDW(VAR):
    """Tries the three analyses in turn. A sub-series is built only if no earlier analysis answers for its hours.

    Formula: the first that is accepted of var-hourly, var-daily and var-weekly, else tendency
    Reference: Sekma, Elleuch and Dridi (2016), figure 9.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(RDW(), office(until_hour=12))["fraction"]
    0.0
    """

    name = "rdw"
    summary = "the first accepted VAR of recent, daily and weekly, else tendency"
    analyses = (HOURLY, DAILY, WEEKLY)
