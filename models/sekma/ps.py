"""PS, Sekma's complete prediction system (2016, figure 11), refitted weekly on up to 51 weeks.

The selector names the next hour's likeliest state. RDW gives the indicators of a partial hour; those of an
available hour are 1 and those of an unavailable one 0, which is LAST if the state is unchanged. "predictor" names
both steps, as in `tdew+var-daily`, `trf+last`, or `tdew+state` where the predicted change fixes the indicators.
"""

import numpy as np

from idlecast.models.contract import HOUR_CHANCES, HOUR_INDICATORS, Columns, Model, Params
from idlecast.models.history import History, Ints
from idlecast.models.hours import AVAILABLE, PARTIAL
from idlecast.models.sekma.past_hours import indicator_columns, last_hour
from idlecast.models.sekma.rdw import RDW
from idlecast.models.sekma.selector import Selector


class PS(Model):
    kind = "state"
    window_s = RDW.window_s
    selector, rdw = Selector(), RDW()

    def fit(self, history: History, previous: Params | None) -> Params:
        return {"selector": self.selector.fit(history, None), "rdw": self.rdw.fit(history, None)}

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        columns = self.selector.predict(params["selector"], history, origins_s)
        state = np.argmax([columns[name] for name in HOUR_CHANCES], axis=0)
        columns |= indicator_columns(np.outer(state == AVAILABLE, np.ones(2)))
        second_step = np.where(state == last_hour(history, origins_s).state, "last", "state").astype("U16")
        if (partial := state == PARTIAL).any():
            answer = self.rdw.predict(params["rdw"], history, origins_s[partial])
            second_step[partial] = answer["predictor"]
            for name in HOUR_INDICATORS:
                columns[name][partial] = answer[name]
        first_step = params["selector"]["predictor"]
        return columns | {"predictor": np.array([f"{first_step}+{name}" for name in second_step.tolist()])}
