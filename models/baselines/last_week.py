"""The outlook that repeats the same hour of last week."""

import numpy as np

from idlecast.models.contract import OUTLOOK_HOURS, Columns, Model, NoParams
from idlecast.models.history import HOUR, IDLE, WEEK, Floats, History, Ints


def _idle_share(history: History, starts_s: Ints, ends_s: Ints, default: Floats | float) -> Floats:
    idle_s = history.seconds_in(IDLE, starts_s, ends_s)
    observed_s = history.seconds_observed(starts_s, ends_s)
    return np.where(observed_s > 0, idle_s / np.maximum(observed_s, 1), default)


class LastWeek(Model[NoParams]):
    """Goes by the local clock. An hour that was not observed gets the past week's mean, and a new host a half.

    Formula: idle fraction(t) = idle fraction(t - 1 week)
    Reference: the seasonal naive forecast; docs/auto.md, "Outlook", compares it.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(LastWeek(), office(until_hour=7))["outlook"][:4]
    [1.0, 1.0, 0.0, 0.0]
    """

    name = "last-week"
    summary = "the same hour of last week"
    kind = "outlook"
    window_s = 2 * WEEK
    refit_every_s = 4 * WEEK

    def predict(self, params: NoParams, history: History, origins_s: Ints) -> Columns:
        starts_s = (origins_s - WEEK)[:, None] + HOUR * np.arange(OUTLOOK_HOURS)
        starts_s += history.clock.offset_at(origins_s)[:, None] - history.clock.offset_at(starts_s)
        week_mean = _idle_share(history, origins_s - WEEK, origins_s, 0.5)
        return {"outlook": _idle_share(history, starts_s, starts_s + HOUR, week_mean[:, None])}
