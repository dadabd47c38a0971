"""What the hazard model learns, on synthetic hosts whose habits are known."""

import msgspec
import numpy as np
import pytest

from idlecast.collector.replay.scoring import ScoringWindow, StateOutcomes, survival_at
from idlecast.models import walk
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, UNKNOWN, WEEK, Clock, History
from idlecast.models.registry import get_model
from tests.models.auto.support import daily, forecast, host
from tests.models.hosts import START

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


@pytest.mark.parametrize("origins", ["whole hours", "odd times", "changes"])
def test_beats_the_baselines_with_chances_that_hold(office, origins):
    every_s = HOUR if origins == "whole hours" else 4321
    origins_s = office.times_s if origins == "changes" else np.arange(START, office.end_s, every_s)
    forecasts = {name: forecast(office, origins_s, name=name) for name in ("auto", "by-age", "now", "tdew")}
    tally = StateOutcomes(office, origins_s, ScoringWindow(4 * WEEK)).score(forecasts)
    table = tally.table()
    assert 0.93 < table.pop("safe_coverage")["auto"] < 0.98
    del table["safe_pinball_s"]
    for metric, losses in table.items():
        assert losses.pop("auto") < 1.02 * min(losses.values()), metric
    count, promised, achieved = tally.calibration["survive_1h", "auto"]
    assert np.abs(promised - achieved).sum() / count.sum() < 0.05


def test_the_safe_time_runs_up_to_a_nightly_shutdown():
    history = host(daily(42, (8, IDLE), (22, OFF)), 42)
    columns = forecast(history, START + 41 * DAY + HOUR * np.array([9, 15, 19, 21]))
    short_s = HOUR * np.array([13, 7, 3, 1]) - columns["safe_s"]
    assert (short_s >= 0).all() and (short_s < HOUR).all()
    assert survival_at(columns, 4 * HOUR) == pytest.approx([1, 1, 0, 0], abs=0.05)


def test_habits_follow_the_local_clock_through_summer_time():
    rows = daily(40, (8, IDLE), (22, OFF)) + daily(42, (7, IDLE), (21, OFF), first_day=40)
    history = host(rows, 42, Clock.from_rows([0, START + 40 * DAY], [0, HOUR]))
    origins_s = [START + day * DAY + 20 * HOUR + 30 * MINUTE for day in (39, 40)]
    assert survival_at(forecast(history, origins_s), HOUR) == pytest.approx([1, 0], abs=0.1)


def test_a_wake_of_one_minute_is_promised_no_more():
    starts_s = START + np.cumsum(np.random.default_rng(0).integers(HOUR, 3 * HOUR, 450))
    rows = [row for start_s in starts_s for row in ((start_s, IDLE), (start_s + MINUTE, OFF))]
    columns = forecast(host(rows, 60), starts_s[-20:])
    assert columns["safe_s"].max() <= MINUTE
    assert survival_at(columns, 5 * MINUTE).max() < 0.1


def test_unknown_time_is_not_learnt_as_an_interruption():
    def chance(evening):
        history = host(daily(30, (8, IDLE), (18, evening)), 30)
        return survival_at(forecast(history, [START + 29 * DAY + 16 * HOUR]), 4 * HOUR)[0]

    assert chance(UNKNOWN) > 0.9 and chance(BUSY) < 0.1


def test_a_host_that_stays_idle_starts_cautious_and_earns_trust():
    columns = forecast(host([(START, IDLE)], 100), START + np.array([0, DAY, WEEK, 99 * DAY]))
    assert survival_at(columns, 4 * HOUR)[0] < 0.5 < 0.99 < survival_at(columns, 4 * HOUR)[-1]
    assert (columns["safe_s"][:3] <= [0, 5 * MINUTE, 3 * HOUR]).all() and columns["safe_s"][-1] == DAY


def test_a_new_habit_takes_over_within_days():
    rows = daily(70, (0, IDLE), (9, BUSY), (17, IDLE)) + daily(81, (0, IDLE), (19, BUSY), (23, IDLE), first_day=70)
    origins_s = [START + day * DAY + hour * HOUR for day in (69, 80) for hour in (7, 17)]
    chances = survival_at(forecast(host(rows, 81), origins_s), 4 * HOUR)
    assert chances == pytest.approx([0, 1, 1, 0], abs=0.25)


def test_a_host_with_hundreds_of_spells_a_day_is_forecast_from_small_parameters():
    times_s = START + np.cumsum(np.random.default_rng(0).geometric(1 / 200, 20_000))
    history = History.from_rows(times_s, np.resize([IDLE, BUSY], len(times_s)), int(times_s[-1]))
    model, origins_s = get_model("auto", "state"), times_s[-2000::20] + 1
    fitted = walk.catch_up(model, history, walk.first_fit(model, history), int(origins_s[0]))
    columns = walk.predict(model, fitted, history, origins_s)
    assert survival_at(columns, 5 * MINUTE).mean() == pytest.approx(np.exp(-300 / 200), abs=0.04)
    assert columns["intervals"].mean() == pytest.approx(HOUR / 400 + 0.75, rel=0.15)
    assert len(msgspec.json.encode(fitted)) < 200_000
