"""What the mixing, the cap past a record and the recalibration add to the hazard regressions."""

import numpy as np
import pytest

from idlecast.collector.replay.scoring import ScoringWindow, StateOutcomes, survival_at
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, WEEK, History
from tests.models.auto.support import forecast, host
from tests.models.hosts import START

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def test_the_week_after_a_change_of_habit_is_about_as_good_as_by_age():
    change_s = START + 10 * WEEK
    origins_s = np.arange(change_s, change_s + WEEK, HOUR)
    losses = {"auto": 0, "by-age": 0}
    for seed in range(3):
        office = synthetic_history("office", seed, START, change_s)
        home = synthetic_history("home", seed, START, change_s + 8 * DAY).since(change_s)
        times_s = np.append(office.times_s, np.maximum(home.times_s, change_s))
        history = History.from_rows(times_s, np.append(office.states, home.states), home.end_s)
        forecasts = {name: forecast(history, origins_s, name=name) for name in losses}
        table = StateOutcomes(history, origins_s, ScoringWindow(0)).score(forecasts).table()
        for name in losses:
            losses[name] += table["brier_4h"][name]
    assert losses["auto"] < 1.05 * losses["by-age"]


def test_a_spell_that_outlasts_all_earlier_ones_gains_confidence():
    random = np.random.default_rng(0)
    starts_s = START + np.cumsum(random.integers(3 * HOUR, 6 * HOUR, 300))
    ends_s = starts_s + random.integers(MINUTE, 2 * HOUR, 300)
    rows = [row for start_s, end_s in zip(starts_s, ends_s, strict=True) for row in ((start_s, IDLE), (end_s, OFF))]
    left_on = host(rows[:-1], 70)
    usual, *past_record = survival_at(forecast(left_on, starts_s[-1] + HOUR * np.array([1, 4, 8, 24])), 4 * HOUR)
    assert usual < 0.05
    assert past_record == sorted(past_record)
    assert past_record[1] > 0.75


def test_chances_at_the_start_of_a_spell_hold():
    """Half of its spells are flickers at any hour, while settled ones end far more often by day."""
    random = np.random.default_rng(0)
    rows = []
    time_s = START
    while time_s < START + 16 * WEEK:
        rows.append((time_s, IDLE))
        time_s += 2 * MINUTE
        if random.random() < 0.5:
            while random.random() > (0.3 if 8 * HOUR < time_s % DAY < 20 * HOUR else 0.01):
                time_s += 10 * MINUTE
        rows.append((time_s, BUSY))
        time_s += int(random.integers(5 * MINUTE, 30 * MINUTE))
    history = host(rows, 17 * 7)
    origins_s = history.spells(IDLE).starts_s
    tally = StateOutcomes(history, origins_s, ScoringWindow(4 * WEEK)).score({"auto": forecast(history, origins_s)})
    count, promised, achieved = tally.calibration["survive_15m", "auto"]
    assert np.abs(promised - achieved).sum() / count.sum() < 0.027
