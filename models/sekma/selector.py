"""The choice between TDEW and TRF."""

from typing import Literal

import numpy as np

from idlecast.models.contract import NO_PARAMS, Columns, Model, Params
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, WEEK, History, Ints
from idlecast.models.sekma.tdew import TDEW
from idlecast.models.sekma.trf import TRF

_LONGEST_S = {"minutes": HOUR, "hours": DAY, "days": WEEK, "weeks": 4 * WEEK}
_PREDICTORS = {"tdew": TDEW(), "trf": TRF()}


def magnitude(mean_s: float) -> str:
    return next((name for name, longest_s in _LONGEST_S.items() if mean_s <= longest_s), "months")


class SelectorParams(Params, frozen=True):
    predictor: Literal["tdew", "trf"]
    mean_available_s: float
    mean_unavailable_s: float


class Selector(Model[SelectorParams]):
    """Chooses at each refit, on the last three months. A host that keeps its state for long has no daily pattern.

    Formula: TRF if the mean idle interval > 1 week or the mean unavailable one > 4 weeks, else TDEW
    Reference: Sekma, Elleuch and Dridi (2016), table 2 and figure 10.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(Selector(), office(until_hour=9))["predictor"]
    'tdew'
    """

    name = "selector"
    summary = "TDEW or TRF, chosen by the host's mean interval lengths"
    kind = "state"
    window_s = 13 * WEEK

    def _mean_s(self, history: History, *states: int) -> float:
        start_s = history.end_s - self.window_s
        spells = history.since(start_s).spells(*states)
        lengths_s = spells.ends_s - np.maximum(spells.starts_s, start_s)
        return float(lengths_s.sum() / max(np.count_nonzero(lengths_s), 1))

    def fit(self, history: History, previous: SelectorParams | None) -> SelectorParams:
        available_s = self._mean_s(history, IDLE)
        unavailable_s = self._mean_s(history, BUSY, OFF)
        steady = magnitude(unavailable_s) == "months" or magnitude(available_s) in ("weeks", "months")
        return SelectorParams("trf" if steady else "tdew", available_s, unavailable_s)

    def predict(self, params: SelectorParams, history: History, origins_s: Ints) -> Columns:
        columns = _PREDICTORS[params.predictor].predict(NO_PARAMS, history, origins_s)
        return columns | {"predictor": np.full(len(origins_s), params.predictor)}
