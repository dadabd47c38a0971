"""Survival curves and promises, as readers use them."""

import numpy as np

from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, UNKNOWN, History
from idlecast.models.promises import Promise, score


def test_promises_cut_short_or_not_yet_due_are_not_judged():
    history = History.from_rows([0, 1000, 2000, 3000, 9000, 9100], [IDLE, BUSY, IDLE, UNKNOWN, IDLE, BUSY], 9200)
    quarter, hour = score([Promise(at_s, 1, 0.9, 0.8, 0.7, 0.6, 500) for at_s in (0, 2000, 9000)], history).survival
    assert (quarter.forecasts, quarter.achieved, hour.forecasts, hour.achieved, hour.brier) == (2, 1, 1, 0, 0.64)


def test_many_origins_at_once_equal_one_at_a_time():
    history = synthetic_history("home", 1, 1_767_571_200, 1_767_571_200 + 9 * DAY)
    forecaster, origins, fits = Forecaster(), history.born_s + 100 + 17 * HOUR * np.arange(12), {}
    for at_s, together in zip(origins.tolist(), forecaster.walk_forward(history, origins), strict=True):
        fits = forecaster.refit(fits, history.until(at_s), at_s)
        assert forecaster.forecast(fits, history.until(at_s), at_s) == together
