"""PS: Sekma's complete prediction system."""

import numpy as np

from idlecast.models.contract import HOUR_CHANCES, HOUR_INDICATORS, Columns, Model, Params
from idlecast.models.history import History, Ints
from idlecast.models.hours import AVAILABLE, PARTIAL
from idlecast.models.sekma.past_analyses import AnalysesParams
from idlecast.models.sekma.past_hours import INDICATORS, indicator_columns, last_hour
from idlecast.models.sekma.rdw import RDW
from idlecast.models.sekma.selector import Selector, SelectorParams


class PSParams(Params, frozen=True):
    selector: SelectorParams
    rdw: AnalysesParams


class PS(Model[PSParams]):
    """The selector names the next hour's likeliest state, and that decides the indicators. It is refitted weekly.

    "predictor" names both steps, as in `tdew+var-daily`, `trf+last` if the state is unchanged, or `tdew+state` where
    the predicted change fixes the indicators.

    Formula: indicators = 1 if available, 0 if unavailable, and RDW's if partial
    Reference: Sekma, Elleuch and Dridi (2016), figure 11.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(PS(), office(until_hour=9))["predictor"]
    'tdew+state'
    """

    name = "ps"
    summary = "Sekma's complete system: the selector, then RDW for partial hours"
    kind = "state"
    window_s = RDW.window_s
    selector = Selector()
    rdw = RDW()

    def accepts(self, params: PSParams) -> bool:
        return self.rdw.accepts(params.rdw)

    def fit(self, history: History, previous: PSParams | None) -> PSParams:
        return PSParams(self.selector.fit(history, None), self.rdw.fit(history, None))

    def predict(self, params: PSParams, history: History, origins_s: Ints) -> Columns:
        columns = self.selector.predict(params.selector, history, origins_s)
        state = np.argmax([columns[name] for name in HOUR_CHANCES], axis=0)
        columns |= indicator_columns(np.outer(state == AVAILABLE, np.ones(INDICATORS)))
        unchanged = state == last_hour(history, origins_s).state
        second_step = np.where(unchanged, "last", "state").astype(object)
        partial = state == PARTIAL
        if partial.any():
            answer = self.rdw.predict(params.rdw, history, origins_s[partial])
            second_step[partial] = answer["predictor"]
            for name in HOUR_INDICATORS:
                columns[name][partial] = answer[name]
        columns["predictor"] = np.array([f"{params.selector.predictor}+{name}" for name in second_step.tolist()])
        return columns
