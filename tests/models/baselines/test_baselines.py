"""The small baselines, on cases that can be worked out by hand."""

import numpy as np
import pytest

from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, UNKNOWN, WEEK, Clock, History
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward

START = 1_700_006_400


def forecast(name, kind, rows, origins_s, clock=None):
    times_s, states = np.array(rows).T
    history = History.from_rows(START + times_s, states, START + origins_s[-1], clock)
    return walk_forward(get_model(name, kind), history, START + np.array(origins_s))


def test_now_repeats_the_present_state():
    columns = forecast("now", "state", [(0, IDLE), (10, OFF)], [9, 10])
    assert columns["p_available"].tolist() == [1, 0]
    assert columns["mean_interval_s"].tolist() == [HOUR, 0]


def test_by_age_counts_only_finished_spells_that_reached_this_age():
    rows = [(0, IDLE), (100, BUSY), (200, IDLE), (2200, BUSY), (3000, IDLE), (9000, OFF)]
    rows += [(10_000, IDLE), (20_000, UNKNOWN), (21_000, IDLE)]
    survival = forecast("by-age", "state", rows, [21_500])["survival"][0]
    chances = dict(zip(SURVIVAL_HORIZONS_S, survival, strict=True))
    assert [chances[900], chances[HOUR], chances[DAY]] == pytest.approx([3 / 3.1, 2 / 3.1, 1 / 3.1])


def test_the_ten_day_average_skips_unknown_hours_and_carries_across_refits():
    rows = [(0, BUSY), (10 * DAY, UNKNOWN), (60 * DAY, OFF)]
    fraction = forecast("ten-day", "state", rows, [0, 10 * DAY, 60 * DAY, 70 * DAY + 5])["fraction"]
    assert fraction == pytest.approx((239 / 240) ** np.array([0, 240, 240, 480]))


def test_last_week_follows_the_local_clock():
    rows = [(0, IDLE), (9 * HOUR, BUSY), (10 * HOUR + 900, IDLE)]
    summer_time = Clock.from_rows([0, START + 3 * DAY], [0, HOUR])
    outlook = forecast("last-week", "outlook", rows, [WEEK], summer_time)["outlook"][0]
    assert outlook[7:11].tolist() == [1, 0, 0.75, 1]
