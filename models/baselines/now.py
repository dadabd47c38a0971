"""The baseline that assumes the present state holds for the next hour."""

import numpy as np

from idlecast.models.contract import Columns, Model, NoParams
from idlecast.models.history import HOUR, IDLE, History, Ints


class NowHolds(Model[NoParams]):
    """An idle host is available for the whole next hour, and any other is unavailable.

    Formula: P(available) = 1 if the host is idle, else 0
    Reference: the persistence forecast; docs/replay.md lists the baselines.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(NowHolds(), office(until_hour=8.5))["p_available"]
    1.0
    """

    name = "now"
    summary = "assumes that the present state holds"
    kind = "state"
    window_s = 0

    def predict(self, params: NoParams, history: History, origins_s: Ints) -> Columns:
        idle = (history.state_at(origins_s) == IDLE).astype(np.float64)
        return {
            "p_available": idle,
            "p_partial": np.zeros_like(idle),
            "p_unavailable": 1 - idle,
            "fraction": idle,
            "intervals": idle,
            "mean_interval_s": idle * HOUR,
        }
