"""The default load model."""

from dataclasses import replace

import numpy as np
import pytest

from idlecast.collector.replay.scoring import ScoringWindow, score_load
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.contract import LOAD_STEPS
from idlecast.models.history import HOUR, IDLE, MINUTE, WEEK, Load
from tests.models.auto.support import forecast, host
from tests.models.hosts import START

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def test_the_ensemble_beats_ar16_with_intervals_that_hold():
    history = synthetic_history("home", 3, START, START + 5 * WEEK)
    assert np.isnan(history.load.percent).mean() > 0.1  # it switches off
    origins_s = np.arange(START + WEEK, history.end_s, 15 * MINUTE)
    forecasts = {name: forecast(history, origins_s, "load", name) for name in ("auto", "ar16")}
    table = score_load(history, origins_s, ScoringWindow(2 * WEEK), forecasts).table()
    for name in LOAD_STEPS:
        assert table[f"{name}_mse"]["auto"] < table[f"{name}_mse"]["ar16"]
        assert table[f"{name}_coverage"]["auto"] == pytest.approx(0.9, abs=0.03)


def test_a_new_host_allows_any_load():
    history = replace(host([(START, IDLE)], 1), load=Load.from_samples([START + 1], [12]))
    columns = forecast(history, [START + HOUR], "load")
    assert [columns[f"load_1h{end}"][0] for end in ("_low", "", "_high")] == pytest.approx([0, 12, 100])
