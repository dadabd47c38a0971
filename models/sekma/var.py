"""VAR(p, s): the number and the mean length of idle intervals, each from the past of both (Sekma 2016, III.A)."""

from idlecast.models.sekma.construction import construct
from idlecast.models.sekma.past_analyses import DAILY, HOURLY, WEEKLY, AnalysesInTurn


class VAR(AnalysesInTurn):
    family = "var"
    construct = staticmethod(construct)


class HourlyVAR(VAR):
    analyses = (HOURLY,)


class DailyVAR(VAR):
    analyses = (DAILY,)


class WeeklyVAR(VAR):
    analyses = (WEEKLY,)
