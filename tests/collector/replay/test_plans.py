import csv
import io
import sys

import numpy as np
import pytest

from idlecast.collector.replay import forecast_file
from idlecast.collector.replay.one_host import ReplayOptions, replay_hosts
from idlecast.collector.replay.plan_forecasts import plan_baselines, read_rows
from idlecast.collector.replay.plan_scoring import score_plans
from idlecast.collector.replay.run import replay_fleet
from idlecast.collector.replay.scoring import ScoreSums
from idlecast.collector.traces.reading import read_hosts
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, UNKNOWN, History
from idlecast.models.plan_rows import plan_row
from tests.collector.replay.fleet import START_S, fleet
from tests.support.shared import SHARED, needs_shared


def test_the_columns_are_what_a_reader_gets_from_the_published_forecast():
    trace = fleet(1, days=10)[0]
    every_s = 7 * HOUR + 20
    (result,) = replay_hosts(ReplayOptions(every_s=every_s, write_forecasts=True), [trace])
    written = list(csv.reader(io.StringIO((forecast_file.header("state") + result.forecast_rows).decode())))
    origins_s = (trace.history.born_s // every_s + 1 + np.arange(len(written) - 1)) * every_s
    predictions = Forecaster(load_model="last").walk_forward(trace.history, origins_s)
    idle = trace.history.state_at(origins_s) == IDLE
    assert idle.any() and not idle.all()
    answers = read_rows(np.array([plan_row(prediction) for prediction in predictions]), idle)
    new_columns = np.array([row[written[0].index("idle_8h_q05") :] for row in written[1:]], np.float64)
    np.testing.assert_allclose(new_columns, np.column_stack(list(answers.values())), rtol=1e-4, atol=1e-5)


def test_losses_match_a_worked_example():
    # The three origins are followed by 8, 6 and an unknown number of idle hours in 8.
    history = History.from_rows(np.array([0, 8, 10]) * HOUR, [IDLE, BUSY, UNKNOWN], DAY)
    quantiles_s = HOUR * np.array([[7.0] * 5, [5.0] * 5, [0.0] * 5])
    forecasts = {"m": {"idle_8h": quantiles_s}, "ten-day": {"idle_8h": quantiles_s[[1, 0, 2]]}}
    table = score_plans(history, np.array([0, 2, 3]) * HOUR, np.ones(3, bool), forecasts).table()
    assert table["idle_8h_pinball_h"] == pytest.approx({"m": 0.5, "ten-day": (1.5 + 0.5) / 2})
    assert table["idle_8h_q05_coverage"] == {"m": 1, "ten-day": 0.5}


def test_each_model_accepts_as_many_jobs_as_the_ten_day_average_and_ties_share():
    sums = ScoreSums()
    missed = np.array([True, False, False, True])
    sums.record_offers("deadline_8h_missed", "ten-day", np.array([0.9, 0.4, 0.1, 0.5]), missed)
    sums.record_offers("deadline_8h_missed", "m", np.array([0.2, 0.3, 0.2, 0.1]), missed)
    assert sums.table() == {"deadline_8h_missed": {"ten-day": 1, "m": 0.25}}


@pytest.mark.parametrize("every_s", [HOUR, 433])
def test_the_baselines_see_nothing_after_an_origin(every_s):
    history = fleet(1, days=20)[0].history
    origins_s = np.arange(START_S // every_s + 1, (START_S + 15 * DAY) // every_s) * every_s
    whole = plan_baselines(history, origins_s, np.ones(len(origins_s)))
    cut = plan_baselines(history.until(int(origins_s[-1])), origins_s, np.ones(len(origins_s)))
    assert whole["past-days"]["idle_7d"][-1].min() > 0
    np.testing.assert_equal(cut, whole)


@needs_shared
def test_the_scores_are_those_of_the_independent_scorer(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SHARED)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yardstick_plans = pytest.importorskip("yardstick_plans")
    trace = SHARED / "traces/laptop.csv.gz"
    results = []
    summary = replay_fleet(read_hosts([trace]), ReplayOptions(write_forecasts=True), on_host=results.append)
    (tmp_path / "f.csv").write_bytes(forecast_file.header("state") + results[0].forecast_rows)
    for metric, row in yardstick_plans.score(trace, tmp_path / "f.csv").items():
        row["auto"] = row.pop("product")
        if not np.isnan(row["auto"]):
            assert summary.table()[metric] == pytest.approx(row, rel=0.01, abs=0.005), metric
