"""LAST: what just happened happens again. Every paper's baseline."""

from idlecast.models.contract import Columns, Model, NoParams
from idlecast.models.history import HOUR, History, Ints, Load
from idlecast.models.load.base import Estimate, LoadModel, LoadParams, repeat_last
from idlecast.models.sekma.past_hours import indicator_columns, indicators_of, last_hour
from idlecast.models.sekma.transitions import ONE_HOT, chance_columns


class Last(Model[NoParams]):
    """The next hour has the state and the indicators of the last.

    Formula: x(t + 1) = x(t)
    Reference: LAST in Sekma, Elleuch and Dridi (2016).

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(Last(), office(until_hour=9.5))["fraction"]
    0.5
    """

    name = "last"
    summary = "repeats the last hour"
    kind = "state"
    window_s = HOUR

    def predict(self, params: NoParams, history: History, origins_s: Ints) -> Columns:
        hour = last_hour(history, origins_s)
        return chance_columns(ONE_HOT[hour.state]) | indicator_columns(indicators_of(hour))


class LastLoad(LoadModel[LoadParams]):
    """The latest observed load stands for every step ahead.

    Formula: load(t + n) = load(t)
    Reference: LAST in Bey, Benhammadi and Sebbak (2013).

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(LastLoad(), office(until_hour=10))["load_4h"]
    60.0
    """

    name = "last"
    summary = "repeats the last five minutes"

    def learn(self, load: Load) -> LoadParams:
        return LoadParams()

    def estimate(self, params: LoadParams, load: Load, slots: Ints) -> Estimate:
        return Estimate(repeat_last(load, slots, len(self.steps)))
