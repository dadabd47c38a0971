"""LAST: what just happened happens again. Every paper's baseline."""

import numpy as np

from idlecast.models.contract import Columns, Model, Params
from idlecast.models.history import HOUR, History, Ints, Load
from idlecast.models.load.base import Estimate, LoadModel, held
from idlecast.models.sekma.past_hours import indicator_columns, indicators_of, last_hour
from idlecast.models.sekma.transitions import chance_columns


class Last(Model):
    kind = "state"
    window_s = HOUR

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        hour = last_hour(history, origins_s)
        return chance_columns(np.eye(3)[hour.state]) | indicator_columns(indicators_of(hour))


class LastLoad(LoadModel):
    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        return Estimate(np.outer(held(load, slots), np.ones(len(self.steps))))
