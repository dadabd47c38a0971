"""Tendency: continue the latest rise or fall, unless such runs turned."""

import numpy as np

from idlecast.models.contract import Columns, Model, NoParams
from idlecast.models.history import HOUR, Floats, History, Ints
from idlecast.models.sekma.past_hours import (
    INDICATORS,
    indicator_columns,
    indicators_of,
    known_indicators,
    last_hour,
    recent_hours,
)

PAST_HOURS = 168
SIMILAR_RUNS = 5
COMPARED_VALUES = 3


def next_step(values: Floats) -> Floats:
    """The change that follows each row of values, which are newest first and NaN where unknown."""
    steps = values[:, :-1] - values[:, 1:]
    direction = np.sign(np.nan_to_num(steps))
    latest_direction = direction[:, :-2]
    two_steps = latest_direction == direction[:, 1:-1]
    three_steps = two_steps & (latest_direction == direction[:, 2:])
    run = latest_direction * (1 + two_steps + three_steps)  # its direction times its length, up to three
    line = steps[:, :-2]
    parabola = 2 * steps[:, :-2] - steps[:, 1:-1]
    polynomial = np.where(two_steps, parabola, line)

    # Column k of these is about the run that ended k + 1 values ago.
    earlier = run.shape[1] - 1
    followed = steps[:, :earlier]
    distance = np.zeros(followed.shape)
    for lag in range(COMPARED_VALUES):
        distance += np.nan_to_num(values[:, [lag]] - values[:, lag + 1 : lag + 1 + earlier]) ** 2
    same_run = (run[:, 1:] == run[:, :1]) & np.isfinite(followed)
    nearest = np.argsort(np.where(same_run, distance, np.inf), axis=1, kind="stable")[:, :SIMILAR_RUNS]
    found = np.take_along_axis(same_run, nearest, axis=1)

    def mean_of_similar(figures: Floats) -> Floats:
        total = np.where(found, np.take_along_axis(figures, nearest, axis=1), 0).sum(axis=1)
        mean: Floats = total / np.maximum(found.sum(axis=1), 1)
        return mean

    turning = mean_of_similar(1.0 * (direction[:, :earlier] != direction[:, :1])) > 0.5
    continued = polynomial[:, 0] + mean_of_similar(followed - polynomial[:, 1:])
    return np.where(run[:, 0] == 0, 0, np.where(turning, mean_of_similar(followed), continued))


def tendency_indicators(history: History, origins_s: Ints) -> Floats:
    past = known_indicators(recent_hours(history, origins_s, PAST_HOURS))
    series = past.swapaxes(1, 2).reshape(-1, PAST_HOURS)  # a row for each origin and indicator
    steps = next_step(series).reshape(-1, INDICATORS)
    return indicators_of(last_hour(history, origins_s)) + steps


class Tendency(Model[NoParams]):
    """Extrapolates each indicator, corrected by what followed similar runs.

    1. If the last step was flat, or is not known, repeat the last value.
    2. Fit a polynomial to the latest run: a line after one step, a parabola after more.
    3. Of the last week's runs with that direction and length, take the five whose last three values are nearest.
    4. If most of them turned there, take their mean next step. Otherwise add their mean error to the polynomial.

    Formula: x(t + 1) = x(t) + the polynomial's next step + its mean error on similar runs
    Reference: Sekma, Elleuch and Dridi (2016), after Zhang, Sun and Inoguchi.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(Tendency(), office(until_hour=18))["fraction"]
    1.0
    """

    name = "tendency"
    summary = "continues the latest rise or fall"
    kind = "state"
    window_s = PAST_HOURS * HOUR

    def predict(self, params: NoParams, history: History, origins_s: Ints) -> Columns:
        return indicator_columns(tendency_indicators(history, origins_s))
