"""Next hour, survival and safe time, from the lengths of past spells."""

import numpy as np

from idlecast.models.by_age import ByAge
from idlecast.models.contract import SAFE_RISK, SURVIVAL_HORIZONS_S, Columns, Params
from idlecast.models.history import HOUR, IDLE, History, Ints


class Availability(ByAge):
    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        survival = super().predict(params, history, origins_s)["survival"]
        idle = history.state_at(origins_s) == IDLE
        available = survival[:, SURVIVAL_HORIZONS_S.index(HOUR)]
        partial = np.where(idle, 1 - available, 0.25)
        fraction = available + partial / 2
        return {
            "p_available": available,
            "p_partial": partial,
            "p_unavailable": np.where(idle, 0, 0.75),
            "fraction": fraction,
            "intervals": available + partial,
            "mean_interval_s": fraction * HOUR,
            "survival": survival,
            "safe_s": np.array((0.0, *SURVIVAL_HORIZONS_S))[(survival >= 1 - SAFE_RISK).sum(1)],
        }
