"""What the plans model learns from hosts whose habits are known."""

import numpy as np
import pytest

from idlecast.models.auto.plans.model import PlanModel
from idlecast.models.contract import DEADLINES_S, HOURLY_STEPS, QUANTILE_LEVELS
from idlecast.models.examples import forecast, office
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, WEEK, Clock, History
from idlecast.models.walk import walk_forward

START_S = 1_700_000_000


def test_quantiles_and_hourly_chances_are_calibrated_on_a_memoryless_host():
    mean_spell_s = 6 * HOUR
    times_s = START_S + np.random.default_rng(1).exponential(mean_spell_s, 1200).cumsum().astype(np.int64)
    history = History.from_rows(times_s, np.resize([IDLE, BUSY], len(times_s)), int(times_s[-1]))
    origins_s = np.arange(START_S + 12 * WEEK, history.end_s - WEEK, 5 * HOUR)
    columns = walk_forward(PlanModel(), history, origins_s)

    shares = history.seconds_in(IDLE, origins_s, origins_s + DAY) / DAY
    below = shares[:, None] < columns["idle_share"][:, DEADLINES_S.index(DAY)]
    assert below.mean(axis=0).tolist() == pytest.approx(QUANTILE_LEVELS, abs=0.05)
    assert columns["idle_chance"][:, 24:].mean() == pytest.approx(0.5, abs=0.05)
    assert columns["break_chance"][:, :HOURLY_STEPS].mean() == pytest.approx(1 - np.exp(-HOUR / mean_spell_s), abs=0.03)
    idle = history.state_at(origins_s) == IDLE
    assert columns["idle_chance"][idle, 1].mean() > 0.75 and columns["idle_chance"][~idle, 1].mean() < 0.25


def test_hours_follow_a_local_clock_that_is_half_an_hour_off_utc():
    local = office(until_hour=7.75)
    offset_s = 19_800
    history = History.from_rows(local.times_s - offset_s, local.states, local.end_s - offset_s, Clock.fixed(offset_s))
    plans = forecast(PlanModel(), history)
    from_7_to_18 = [chance > 0.5 for chance in plans["idle_chance"][:12]]
    assert from_7_to_18 == [True] * 2 + [False] * 8 + [True] * 2


def test_a_working_day_after_the_hourly_steps_is_foreseen_from_a_friday_night():
    history = office(until_hour=0, weeks=8)
    plans = forecast(PlanModel(), history.until(history.end_s - 3 * DAY + 18 * HOUR))
    assert max(plans["break_chance"][:48]) < 0.1
    assert plans["break_chance"][HOURLY_STEPS] > 0.95  # from 06:00 on Monday
