"""The choice between TDEW and TRF (Sekma 2016, table 2 and figure 10), made at each refit on the last three months.

A host that stays unavailable for months, or available for weeks, has no daily rhythm to count, so it gets TRF.
"""

import numpy as np

from idlecast.models.contract import Columns, Model, Params
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, WEEK, History, Ints
from idlecast.models.sekma.tdew import TDEW
from idlecast.models.sekma.trf import TRF

_LONGEST_S = {"minutes": HOUR, "hours": DAY, "days": WEEK, "weeks": 4 * WEEK}
_PREDICTORS = {"tdew": TDEW(), "trf": TRF()}


def magnitude(mean_s: float) -> str:
    return next((name for name, longest_s in _LONGEST_S.items() if mean_s <= longest_s), "months")


class Selector(Model):
    kind = "state"
    window_s = 13 * WEEK

    def _mean_s(self, history: History, *states: int) -> float:
        start_s = history.end_s - self.window_s
        spells = history.since(start_s).spells(*states)
        lengths_s = spells.ends_s - np.maximum(spells.starts_s, start_s)
        return float(lengths_s.sum() / max(np.count_nonzero(lengths_s), 1))

    def fit(self, history: History, previous: Params | None) -> Params:
        available_s, unavailable_s = self._mean_s(history, IDLE), self._mean_s(history, BUSY, OFF)
        steady = magnitude(unavailable_s) == "months" or magnitude(available_s) in ("weeks", "months")
        return {
            "predictor": "trf" if steady else "tdew",
            "mean_available_s": available_s,
            "mean_unavailable_s": unavailable_s,
        }

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        name = params["predictor"]
        return _PREDICTORS[name].predict({}, history, origins_s) | {"predictor": np.full(len(origins_s), name)}
