"""The idle fraction of each of the next 48 hours."""

from idlecast.models.contract import Columns, Params
from idlecast.models.history import History, Ints
from idlecast.models.last_week import LastWeek
from idlecast.models.ten_day import TenDayOutlook


class Outlook(TenDayOutlook):
    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        level = super().predict(params, history, origins_s)["outlook"]
        return {"outlook": (level + LastWeek().predict({}, history, origins_s)["outlook"]) / 2}
