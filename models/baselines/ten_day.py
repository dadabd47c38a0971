"""BOINC's figure for a host: its idle share, averaged with a ten-day time constant."""

from typing import ClassVar

import numpy as np

from idlecast.models.contract import OUTLOOK_HOURS, Columns, Kind, Model, Params
from idlecast.models.history import HOUR, WEEK, Floats, History, Ints
from idlecast.models.hours import whole_hours

DECAY_PER_HOUR = 1 - 1 / 240


class TenDayParams(Params, frozen=True):
    """The average's `level` at the whole hour `hour_s`."""

    hour_s: int
    level: float


def _levels(params: TenDayParams, history: History, times_s: Ints) -> Floats:
    """The level at each time, carried on from the fitted one through the whole hours since."""
    hours = whole_hours(history, params.hour_s, int(times_s[-1]))
    decay = DECAY_PER_HOUR ** np.cumsum(hours.known)
    additions = hours.known * hours.fraction * (1 - DECAY_PER_HOUR)
    after_each_hour = decay * (params.level + np.cumsum(additions / decay))
    levels: Floats = np.append(params.level, after_each_hour)[(times_s - params.hour_s) // HOUR]
    return np.clip(levels, 0, 1)


class TenDay(Model[TenDayParams]):
    """An exponentially weighted mean of the observed hours. A new host starts at 1.

    Formula: level += (the hour's idle fraction - level) / 240
    Reference: BOINC's ten-day average of a host's availability; docs/replay.md lists the baselines.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(TenDay(), office(until_hour=9))["fraction"]
    0.81
    """

    name = "ten-day"
    summary = "BOINC's ten-day average of the idle fraction"
    kind: ClassVar[Kind] = "state"
    window_s = 5 * WEEK
    refit_every_s = 4 * WEEK
    chained = True

    def fit(self, history: History, previous: TenDayParams | None) -> TenDayParams:
        level = float(_levels(previous, history, np.array([history.end_s]))[0]) if previous else 1.0
        return TenDayParams(history.end_s // HOUR * HOUR, level)

    def predict(self, params: TenDayParams, history: History, origins_s: Ints) -> Columns:
        return {"fraction": _levels(params, history, origins_s)}


class TenDayOutlook(TenDay):
    """The ten-day average as an outlook.

    Formula: idle fraction(hour h) = level, for every h
    Reference: BOINC's ten-day average of a host's availability; docs/replay.md lists the baselines.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(TenDayOutlook(), office(until_hour=9))["outlook"][:3]
    [0.81, 0.81, 0.81]
    """

    name = "ten-day"
    summary = "that average, for every hour ahead"
    kind = "outlook"

    def predict(self, params: TenDayParams, history: History, origins_s: Ints) -> Columns:
        return {"outlook": np.repeat(_levels(params, history, origins_s)[:, None], OUTLOOK_HOURS, 1)}
