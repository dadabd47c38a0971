"""The curve between and beyond the ten horizons, as a reader gets it from the published forecast."""

import numpy as np
import pytest

from idlecast.models.contract import LEAST_SAFE_CHANCE
from idlecast.models.curve import lasting_chance
from idlecast.models.curve_rows import curve_rows
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, WEEK, is_weekend
from idlecast.models.plan_rows import plan_row
from idlecast.models.promises import remaining_idle
from tests.models.auto.support import forecast, host
from tests.models.hosts import START

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

LOGIN_S = 9 * HOUR + 10 * MINUTE
DAYS_S = START + DAY * np.arange(8 * 7)
WORKDAYS_S = DAYS_S[~is_weekend(DAYS_S)]
MONDAY_S = WORKDAYS_S[is_weekend(WORKDAYS_S - DAY)][-1]


@pytest.fixture(scope="module")
def lab_pc():
    """It is used from 09:10 to 17:00 on workdays."""
    rows = [row for day_s in WORKDAYS_S for row in ((day_s + LOGIN_S, BUSY), (day_s + 17 * HOUR, IDLE))]
    return host([(START, IDLE), *rows], len(DAYS_S))


def test_mondays_login_shows_to_five_minutes_from_any_time_of_the_weekend(lab_pc):
    waits_s = np.array([63 * HOUR + 7, 40 * HOUR, 21 * HOUR + 777, 3 * HOUR, 25 * MINUTE])
    columns = forecast(lab_pc, MONDAY_S + LOGIN_S - waits_s)
    rows = curve_rows(columns)
    assert (lasting_chance(rows, 0, waits_s) > [0.6, 0.7, 0.85, 0.9, 0.9]).all()
    assert (lasting_chance(rows, 0, waits_s + 5 * MINUTE) < 0.3).all()
    assert (lasting_chance(rows, 0, waits_s + 2 * DAY) < 0.1).all()
    assert columns["safe_s"][-1] == waits_s[-1]


def test_a_host_whose_spells_last_for_weeks_is_trusted_for_days_but_a_new_one_is_not():
    breaks_s = START + 3 * WEEK * np.arange(1, 9) + 7777 * np.arange(8)
    rows = [row for break_s in breaks_s for row in ((break_s, BUSY), (break_s + HOUR, IDLE))]
    columns = forecast(host([(START, IDLE), *rows], 180), [START + 2 * DAY, breaks_s[-1] + 5 * DAY])
    new, settled = lasting_chance(curve_rows(columns), 0, 3 * DAY)
    assert new < 0.45 < 0.55 < settled < 0.95


def test_the_curve_bears_out_every_safe_time(office):
    origins_s = np.union1d(np.arange(START, START + 6 * WEEK, 4321), office.times_s[office.times_s < START + 6 * WEEK])
    origins_s = origins_s[office.state_at(origins_s) == IDLE]
    columns = forecast(office, origins_s)
    assert lasting_chance(curve_rows(columns), 0, columns["safe_s"].astype(int)).min() >= LEAST_SAFE_CHANCE


def test_a_safe_time_from_another_model_than_the_curves_is_cut_to_fit_it(lab_pc):
    history = lab_pc.until(MONDAY_S + DAY + 8 * HOUR)
    assert forecast(history, [history.end_s], name="binomial")["safe_s"] > 2 * HOUR
    prediction = Forecaster(model="binomial", load_model="last").forecast({}, history, history.end_s)
    assert HOUR / 2 < prediction.safe_s < 75 * MINUTE
    assert lasting_chance(plan_row(prediction), 0, prediction.safe_s) >= LEAST_SAFE_CHANCE


def test_safe_times_are_met_on_a_host_that_changes_state_only_on_the_hour():
    random = np.random.default_rng(0)
    times_s = START + HOUR * np.cumsum(random.geometric(np.resize([0.08, 0.5], 300)))
    history = host(list(zip(np.append(START, times_s), np.resize([IDLE, BUSY], 301), strict=True)), 100)
    origins_s = np.arange(START + 4 * WEEK, times_s[-1], HOUR)
    origins_s = origins_s[(history.state_at(origins_s) == IDLE) & (origins_s < history.end_s - DAY)]
    assert np.mean(remaining_idle(history, origins_s)[0] >= forecast(history, origins_s)["safe_s"]) > 0.935
