"""Sekma's three past analyses (2016, table 1), and the model that tries them in turn before tendency.

An analysis of span s splits the hours into s sub-series by the host's clock: 1 of recent hours, 24 of the same
hour on past days, 168 of the same hour in past weeks. Each gets its own autoregression, or a reason why not.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from idlecast.models.contract import Columns, Model, Params
from idlecast.models.history import HOUR, WEEK, Clock, Floats, History, Ints
from idlecast.models.hours import whole_hours
from idlecast.models.sekma.construction import Autoregression
from idlecast.models.sekma.past_hours import (
    hours_at,
    indicator_columns,
    known_indicators,
    recent_hours,
    same_local_time,
)
from idlecast.models.sekma.tendency import tendency_indicators

UNREACHED = "unreached"


class Analysis(NamedTuple):
    name: str
    span: int
    max_order: int

    def hour_numbers(self, clock: Clock, times_s: Ints) -> Ints:
        """The nearest whole hour. Modulo the span, it numbers the sub-series."""
        return ((clock.local(times_s) if self.span > 1 else times_s) + HOUR // 2) // HOUR

    def split(self, clock: Clock, starts_s: Ints, indicators: Floats) -> Floats:
        """Indexed by sub-series, variable and time. An hour that the clock skipped is a gap."""
        if not len(starts_s):
            return np.empty((self.span, 2, 0))
        numbers = self.hour_numbers(clock, starts_s)
        periods = numbers // self.span - numbers.min() // self.span
        series = np.full((self.span, 2, periods.max() + 1), np.nan)
        series[numbers % self.span, :, periods] = indicators
        return series

    def lagged(self, history: History, origins_s: Ints, count: int) -> Floats:
        """The sub-series' latest values at each origin, newest first."""
        if self.span == 1:
            return known_indicators(recent_hours(history, origins_s, count))
        starts_s, existed = same_local_time(history, origins_s, self.span * HOUR * np.arange(1, count + 1))
        return np.where(existed[..., None], known_indicators(hours_at(history, starts_s)), np.nan)


HOURLY, DAILY, WEEKLY = Analysis("hourly", 1, 24), Analysis("daily", 24, 7), Analysis("weekly", 168, 4)


def training_hours(history: History, window_s: int) -> tuple[Ints, Floats]:
    """The starts and indicators of the window's whole hours."""
    hours = whole_hours(history, max(history.born_s, history.end_s - window_s), history.end_s)
    return hours.starts_s, known_indicators(hours)


class AnalysesInTurn(Model):
    """The parameters list each analysis's sub-series: its model, or the key of the test that rejected it."""

    kind = "state"
    window_s = 51 * WEEK
    family: ClassVar[str]
    analyses: ClassVar[tuple[Analysis, ...]]

    @abstractmethod
    def construct(self, series: Floats, max_order: int) -> Autoregression | str: ...

    def fit(self, history: History, previous: Params | None) -> Params:
        starts_s, indicators = training_hours(history, self.window_s)
        params: Params = {}
        answered = [False]
        for analysis in self.analyses:
            answered *= analysis.span // len(answered)
            entries = params[analysis.name] = []
            for number, series in enumerate(analysis.split(history.clock, starts_s, indicators)):
                outcome = UNREACHED if answered[number] else self.construct(series, analysis.max_order)
                if isinstance(outcome, str):
                    entries.append(outcome)
                else:
                    answered[number] = True
                    entries.append({key: np.asarray(value).tolist() for key, value in outcome._asdict().items()})
        return params

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        indicators = np.full((len(origins_s), 2), np.nan)
        answered_by = np.full(len(origins_s), len(self.analyses))
        for turn, analysis in enumerate(self.analyses):
            waiting = np.flatnonzero(np.isnan(indicators[:, 0]))
            indicators[waiting] = _autoregress(analysis, params[analysis.name], history, origins_s[waiting])
            answered_by[waiting[np.isfinite(indicators[waiting, 0])]] = turn
        if (rest := np.isnan(indicators[:, 0])).any():
            indicators[rest] = tendency_indicators(history, origins_s[rest])
        names = np.array([*(f"{self.family}-{analysis.name}" for analysis in self.analyses), "tendency"])
        return indicator_columns(indicators) | {"predictor": names[answered_by]}


def _autoregress(analysis: Analysis, entries: list[Params | str], history: History, origins_s: Ints) -> Floats:
    """NaN where the origin's sub-series has no model, or a value that its model needs was not observed."""
    forecasts = np.full((len(origins_s), 2), np.nan)
    numbers = analysis.hour_numbers(history.clock, origins_s) % analysis.span
    accepted = {number: entry for number in set(numbers.tolist()) if isinstance(entry := entries[number], dict)}
    if accepted:
        lagged = analysis.lagged(history, origins_s, analysis.max_order + 1)
        for number, entry in accepted.items():
            weights, rows = np.array(entry["weights"]), numbers == number
            lags = np.flatnonzero(weights.any(axis=(1, 2)))
            forecasts[rows] = entry["intercept"] + (weights[lags] * lagged[rows][:, lags, None]).sum(axis=(1, 3))
    return forecasts
