"""The baseline that assumes the present state holds for the next hour."""

import numpy as np

from idlecast.models.contract import Columns, Model, Params
from idlecast.models.history import HOUR, IDLE, History, Ints


class NowHolds(Model):
    """An idle host is available for the whole next hour, and any other is unavailable."""

    kind = "state"
    window_s = 0

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        idle = (history.state_at(origins_s) == IDLE).astype(np.float64)
        return {
            "p_available": idle,
            "p_partial": np.zeros_like(idle),
            "p_unavailable": 1 - idle,
            "fraction": idle,
            "intervals": idle,
            "mean_interval_s": idle * HOUR,
        }
