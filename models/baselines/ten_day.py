"""BOINC's figure for a host: its idle share, averaged with a ten-day time constant.

Each observed hour moves the level 1/240 of the way to that hour's idle fraction. A new host starts at 1.
"""

from typing import ClassVar

import numpy as np

from idlecast.models.contract import OUTLOOK_HOURS, Columns, Kind, Model, Params
from idlecast.models.history import HOUR, WEEK, Floats, History, Ints
from idlecast.models.hours import whole_hours

KEPT_PER_HOUR = 1 - 1 / 240


def _levels(params: Params, history: History, times_s: Ints) -> Floats:
    """The level at each time, carried on from the fitted one through the whole hours since."""
    hours = whole_hours(history, params["hour_s"], int(times_s[-1]))
    kept = KEPT_PER_HOUR ** np.cumsum(hours.known)
    levels = kept * (params["level"] + np.cumsum(hours.known * hours.fraction * (1 - KEPT_PER_HOUR) / kept))
    wanted: Floats = np.append(params["level"], levels)[(times_s - params["hour_s"]) // HOUR]
    return np.clip(wanted, 0, 1)


class TenDay(Model):
    kind: ClassVar[Kind] = "state"
    window_s = 5 * WEEK
    refit_every_s = 4 * WEEK
    chained = True

    def fit(self, history: History, previous: Params | None) -> Params:
        level = float(_levels(previous, history, np.array([history.end_s]))[0]) if previous else 1.0
        return {"hour_s": history.end_s // HOUR * HOUR, "level": level}

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        return {"fraction": _levels(params, history, origins_s)}


class TenDayOutlook(TenDay):
    kind = "outlook"

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        return {"outlook": np.repeat(_levels(params, history, origins_s)[:, None], OUTLOOK_HOURS, 1)}
