"""One survival curve from any forecast: a new agent's, or either release's."""

import msgspec
import numpy as np
import pytest

from idlecast.agent.quiet_hours import QuietHours
from idlecast.models.contract import DAILY_STEPS, HOURLY_STEPS, SURVIVAL_HORIZONS_S
from idlecast.models.curve import is_extrapolated, lasting_chance, lasting_time_s
from idlecast.models.curve_rows import curve_rows
from idlecast.models.forecast import Survival
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.models.packing import chance_bytes, pack_points
from idlecast.models.plan_rows import ROW_WIDTH, plan_row
from tests.support.messages import sample_forecast, sample_plans

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

LOGIN_S = 11 * HOUR + 600
CHANCES = (1.0, 0.999, 0.998, 0.997, 0.995, 0.99, 0.98, 0.97, 0.2, 0.19)
POINTS = pack_points([LOGIN_S, LOGIN_S + 60, 2 * DAY, WEEK], [0.96, 0.21, 0.1, 0.05])
NEW = sample_forecast(survival=Survival(SURVIVAL_HORIZONS_S, CHANCES, points=POINTS))
BREAKS = np.full(HOURLY_STEPS + DAILY_STEPS, 0.001)
BREAKS[[11, 35]] = 0.8
WITH_PLANS = sample_forecast(
    survival=Survival(SURVIVAL_HORIZONS_S, CHANCES),
    plans=sample_plans(break_chances=chance_bytes(BREAKS).tobytes(), hour_began_s=600),
)
TEN_POINTS = sample_forecast(survival=Survival(SURVIVAL_HORIZONS_S, CHANCES), plans=None)
ROWS = np.array([plan_row(forecast) for forecast in (NEW, WITH_PLANS, TEN_POINTS)])


@pytest.mark.parametrize("host", range(len(ROWS)))
def test_every_curve_passes_through_its_ten_points_never_rises_and_has_an_inverse(host):
    assert lasting_chance(ROWS, 0, SURVIVAL_HORIZONS_S, host) == pytest.approx(CHANCES, abs=1e-6)
    durations_s = np.geomspace(100, 10 * DAY, 500)
    for age_s in (0, 400, 12 * HOUR):
        chances = lasting_chance(ROWS, age_s, durations_s, host)
        assert (np.diff(chances) <= 0).all()
        some = chances > 0
        assert lasting_time_s(ROWS, age_s, chances, host)[some] == pytest.approx(durations_s[some], rel=1e-4)


def test_the_points_show_a_login_to_the_minute_at_any_age():
    for age_s in (0, 300):
        before, after = lasting_chance(ROWS[0], age_s, [LOGIN_S - age_s, LOGIN_S + 60 - age_s])
        assert (before, after) == pytest.approx((0.96, 0.21), abs=0.001)
    assert lasting_chance(ROWS[0], 2 * DAY, 5 * DAY) == pytest.approx(0.5)


def test_a_released_agents_plans_say_in_which_hour_the_risk_lies_and_that_it_comes_again():
    before, after, next_day = lasting_chance(ROWS[1], 0, [11 * HOUR - 600, 12 * HOUR - 600, 36 * HOUR])
    assert before > 0.95 and after < 0.21 and next_day < 0.2 * 0.2


def test_past_what_a_forecast_says_the_chance_is_marked_and_errs_low():
    assert is_extrapolated(ROWS, 0, 2 * DAY).tolist() == [False, False, True]
    assert is_extrapolated(ROWS, 1, WEEK).all() and not is_extrapolated(ROWS, 0, DAY).any()
    certain = Survival(SURVIVAL_HORIZONS_S, (1.0,) * 10, points=pack_points([WEEK], [1]))
    assert lasting_chance(plan_row(sample_forecast(survival=certain)), 0, [WEEK, 2 * WEEK]) == pytest.approx([1, 0.5])
    assert lasting_chance(ROWS[0], 0, 2 * WEEK) < 0.05**2


def test_an_exponential_curve_is_exact_within_a_day_and_does_not_age():
    durations_s = np.array([0, 30, 900, 5000, 20 * HOUR])
    for plans in (None, sample_plans()):
        for age_s in (0, 400):
            chances = lasting_chance(plan_row(sample_forecast(plans=plans)), age_s, durations_s)
            assert chances == pytest.approx(np.exp(-durations_s / 36000), abs=2e-4)


@pytest.mark.parametrize("forecast", [NEW, WITH_PLANS, TEN_POINTS])
def test_quiet_hours_end_a_curve_to_the_second(forecast):
    limited = QuietHours(["06:30-07:00"]).limit(forecast, 0, lambda _: 0)
    row = plan_row(msgspec.json.decode(msgspec.json.encode(limited), type=type(limited)))
    assert lasting_chance(row, 60, [6.5 * HOUR - 60, 6.5 * HOUR - 59]) == pytest.approx([0.97, 0], abs=0.006)
    assert lasting_time_s(row, 60, 0.5) == 6.5 * HOUR - 60


def test_a_host_with_no_curve_has_no_chance_and_no_time():
    rows = np.array([plan_row(sample_forecast(survival=None)), np.zeros(ROW_WIDTH, np.float32)])
    for age_s in (0, 100):
        assert not lasting_chance(rows, age_s, [0, 60]).any() and not lasting_time_s(rows, age_s, 0.5).any()
    assert lasting_chance(rows, 0, 60, hosts=[]).shape == (0,)


def test_a_model_with_only_the_ten_points_is_read_as_its_forecast_would_be():
    rows = curve_rows({"survival": np.array([CHANCES, [0] * 10])})
    np.testing.assert_allclose(rows[0], ROWS[2, : rows.shape[1]], rtol=1e-6)
    assert lasting_chance(rows[1], 0, 1) == 0


@pytest.mark.parametrize(
    ("points", "complaint"),
    [
        (POINTS[:-1], "6 bytes"),
        (pack_points(range(1, 38), [1] * 37), "length"),
        (pack_points([0], [1]), "ascend"),
        (pack_points([WEEK + 1], [0]), "ascend"),
        (pack_points([3 * DAY, 2 * DAY], [0.1, 0.1]), "ascend"),
        (pack_points([2 * DAY, 3 * DAY], [0.1, 0.11]), "never rises"),
        (pack_points([1], [1.0001]), "never rises"),
        (pack_points([16 * HOUR], [0.9]), "between its chances and its points"),
        (pack_points([7 * HOUR], [0.9]), "between its chances and its points"),
    ],
)
def test_a_reader_refuses_points_that_cannot_be(points, complaint):
    payload = msgspec.json.encode({"horizons_s": SURVIVAL_HORIZONS_S, "chances": CHANCES, "points": points})
    with pytest.raises(msgspec.ValidationError, match=complaint):
        msgspec.json.decode(payload, type=Survival)
