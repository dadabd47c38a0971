"""The outlook that repeats the same hour of last week."""

import numpy as np

from idlecast.models.contract import OUTLOOK_HOURS, Columns, Model, Params
from idlecast.models.history import BUSY, HOUR, IDLE, OFF, WEEK, Floats, History, Ints


def _idle_share(history: History, starts_s: Ints, ends_s: Ints, unseen: Floats | float) -> Floats:
    idle_s, *others_s = (history.seconds_in(state, starts_s, ends_s) for state in (IDLE, BUSY, OFF))
    observed_s = idle_s + sum(others_s)
    return np.where(observed_s > 0, idle_s / np.maximum(observed_s, 1), unseen)


class LastWeek(Model):
    """Goes by the local clock. An hour that was not observed gets the past week's mean, and a new host a half."""

    kind = "outlook"
    window_s = 2 * WEEK
    refit_every_s = 4 * WEEK

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        starts_s = (origins_s - WEEK)[:, None] + HOUR * np.arange(OUTLOOK_HOURS)
        starts_s += history.clock.offset_at(origins_s)[:, None] - history.clock.offset_at(starts_s)
        week = _idle_share(history, origins_s - WEEK, origins_s, 0.5)
        return {"outlook": _idle_share(history, starts_s, starts_s + HOUR, week[:, None])}
