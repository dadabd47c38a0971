"""What holds for the answers read from any valid forecast, at any age and under any quiet hours."""

from typing import NamedTuple

import msgspec
import numpy as np
import pytest

from idlecast.agent.quiet_hours import QuietHours
from idlecast.models.contract import DAILY_STEPS, DEADLINES_S, HOURLY_STEPS, START_HOURS, SURVIVAL_HORIZONS_S
from idlecast.models.curve import lasting_chance
from idlecast.models.curve_rows import curve_rows
from idlecast.models.deadlines import deadline_chance, idle_quantiles_s
from idlecast.models.examples import office
from idlecast.models.forecast import MAX_QUIET_RANGES, Plans, Survival
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY, HOUR, MINUTE, WEEK
from idlecast.models.packing import chance_bytes, pack_minutes, pack_points, unpack_minutes
from idlecast.models.plan_arrays import published_plans
from idlecast.models.plan_rows import ROW_WIDTH, is_from_outlook, plan_row, plan_rows
from idlecast.models.windows import MAX_START_S, best_start, window_chance
from tests.support.messages import sample_forecast, sample_plans

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

HOSTS = 400
ISSUED_S = 1_700_003_017
LEVELS = (0.01, 0.05, 0.3, 0.5, 0.95)
ROUNDING = 1e-4
RULES = (
    [],
    [],
    ["22:00-07:00"],
    ["Mon-Fri 09:10-17:05", "Sat 03:00-03:01"],
    ["Sun 12:00-13:00"],
    ["01:00-01:30", "08:00-09:00", "12:15-13:00", "18:00-23:00"],  # more ranges than a forecast holds
    ["00:00-24:00"],
)


class Fleet(NamedTuple):
    forecasts: list
    rows: np.ndarray
    age_s: np.ndarray
    idle: np.ndarray
    quiet_so_far_s: np.ndarray
    """By host and minute, from the minute of the issue."""

    @property
    def hosts(self):
        return self.rows, self.age_s, self.idle

    def quiet_s(self, from_now_s, until_s):
        minutes_s = MINUTE * np.arange(self.quiet_so_far_s.shape[1]) - ISSUED_S % MINUTE
        edges_s = np.array(np.broadcast_arrays(self.age_s + from_now_s, self.age_s + until_s)).T
        by_host = zip(edges_s, self.quiet_so_far_s, strict=True)
        return np.array([np.diff(np.interp(edges, minutes_s, so_far_s))[0] for edges, so_far_s in by_host])

    def survival_chance(self, duration_s):
        return self.idle * lasting_chance(self.rows, self.age_s, duration_s)


def random_forecast(random):
    """Its parts are drawn apart, so they disagree far more than a model's would."""
    shares = np.sort(random.uniform(-0.3, 1.3, (len(DEADLINES_S), 6)).clip(0, 1))
    plans = Plans(
        idle_minutes=pack_minutes(np.maximum.accumulate(shares * np.array(DEADLINES_S)[:, None] // MINUTE)),
        hour_began_s=int(random.integers(HOUR)),
        idle_chances=chance_bytes(random.uniform(-0.2, 1.2, START_HOURS).clip(0, 1)).tobytes(),
        break_chances=chance_bytes(random.uniform(0, 1.01, HOURLY_STEPS + DAILY_STEPS).clip(0, 1) ** 8).tobytes(),
    )
    chances = np.cumprod(1 - random.random(len(SURVIVAL_HORIZONS_S)) ** random.choice([4, 40])).round(4)
    survival = Survival(SURVIVAL_HORIZONS_S, tuple(chances.tolist())) if random.random() < 0.7 else None
    return sample_forecast(issued_at=ISSUED_S, plans=plans, survival=survival)


@pytest.fixture(scope="module")
def fleet():
    random = np.random.default_rng(1)
    quiet_hours = [QuietHours(rules) for rules in RULES]

    def offset_at(time_s):
        return 19_800 + HOUR * (time_s >= ISSUED_S // MINUTE * MINUTE + 1843 * MINUTE)

    minutes_s = range(ISSUED_S // MINUTE * MINUTE, ISSUED_S + 2 * WEEK, MINUTE)
    so_far_s = [np.cumsum([0, *(MINUTE * q.covers(t + offset_at(t)) for t in minutes_s)]) for q in quiet_hours]
    rules = np.arange(HOSTS) % len(RULES)
    forecasts = [quiet_hours[rule].limit(random_forecast(random), ISSUED_S, offset_at) for rule in rules]
    forecasts = [msgspec.json.decode(msgspec.json.encode(each), type=type(each)) for each in forecasts]
    age_s = random.choice([0, 300, 660, 9 * HOUR, 3 * DAY], HOSTS) * random.random(HOSTS)
    idle = np.array([forecast.survival is not None for forecast in forecasts]) & (random.random(HOSTS) < 0.8)
    return Fleet(forecasts, np.array([plan_row(each) for each in forecasts]), age_s, idle, np.array(so_far_s)[rules])


def draws(longest_s, seed, count=25):
    """Times for each host, spread evenly over their logarithm."""
    return np.exp(np.random.default_rng(seed).uniform(np.log(10), np.log(longest_s), (count, HOSTS)))


def assert_never_rises(answers):
    assert np.diff(answers, axis=0).max() <= ROUNDING
    assert np.diff(answers, axis=0).min() < -0.1


def test_a_window_that_starts_now_has_the_survival_chance_and_one_soon_after_nearly_so(fleet):
    for duration_s in draws(2 * DAY, seed=1):
        clear = fleet.quiet_s(0, duration_s + 1) == 0
        expected = fleet.survival_chance(duration_s)
        assert (expected[clear] > 0.1).any()
        np.testing.assert_allclose(window_chance(*fleet.hosts, duration_s, 0)[clear], expected[clear], atol=1e-6)
        np.testing.assert_allclose(window_chance(*fleet.hosts, duration_s, 0.1)[clear], expected[clear], atol=0.01)


def test_a_deadline_is_at_least_as_likely_as_an_unbroken_run_and_the_same_with_no_time_to_spare(fleet):
    for duration_s, spare_s in zip(draws(3 * DAY, seed=2), draws(4 * DAY, seed=3), strict=True):
        unbroken = window_chance(*fleet.hosts, duration_s, 0)
        np.testing.assert_allclose(deadline_chance(*fleet.hosts, duration_s, duration_s), unbroken, atol=1e-9)
        with_time_to_spare = deadline_chance(*fleet.hosts, duration_s, duration_s + spare_s)
        assert (unbroken - 1e-9 <= with_time_to_spare).all() and with_time_to_spare.max() <= 1
        assert not deadline_chance(*fleet.hosts, duration_s + spare_s, duration_s).any()


def test_no_chance_rises_with_the_duration_or_falls_with_the_deadline(fleet):
    rising_s = np.sort(draws(WEEK, seed=4, count=60), axis=0)
    for other_s in draws(2 * DAY, seed=5, count=4):
        windows = np.array([window_chance(*fleet.hosts, duration_s, other_s) for duration_s in rising_s])
        assert windows.min() >= 0 and windows.max() <= 1 + ROUNDING
        assert_never_rises(windows)
        assert_never_rises([deadline_chance(*fleet.hosts, duration_s, 3 * other_s) for duration_s in rising_s])
        assert_never_rises([deadline_chance(*fleet.hosts, other_s, deadline_s) for deadline_s in rising_s[::-1]])
    quantiles_s = np.array([idle_quantiles_s(*fleet.hosts, deadline_s, LEVELS) for deadline_s in rising_s])
    assert_never_rises(-quantiles_s)
    assert_never_rises(-quantiles_s.T)


def test_a_quantile_is_the_longest_duration_with_its_chance(fleet):
    for deadline_s in draws(WEEK, seed=6):
        for level, quantile_s in zip(LEVELS, idle_quantiles_s(*fleet.hosts, deadline_s, LEVELS).T, strict=True):
            shorter = deadline_chance(*fleet.hosts, np.maximum(quantile_s - 1, 0), deadline_s)
            assert (shorter[quantile_s > 1] >= 1 - level - 1e-9).all()
            assert (deadline_chance(*fleet.hosts, quantile_s + 1, deadline_s) <= 1 - level + 1e-9).all()


def test_quiet_time_is_never_promised(fleet):
    for length_s, start_s in zip(draws(WEEK, seed=7), draws(2 * DAY, seed=8), strict=True):
        touches = fleet.quiet_s(start_s, start_s + length_s) > 1e-6
        assert touches.any() and not window_chance(*fleet.hosts, length_s, start_s)[touches].any()
        free_s = length_s - fleet.quiet_s(0, length_s)
        assert (free_s + 1e-3 >= idle_quantiles_s(*fleet.hosts, length_s, LEVELS).T).all()
        assert not deadline_chance(*fleet.hosts, free_s + 1, length_s).any()
    assert max(len(forecast.plans.quiet_s) for forecast in fleet.forecasts) == 2 * MAX_QUIET_RANGES


def test_a_window_may_fill_the_gap_between_quiet_hours_to_the_second():
    midnight_s = ISSUED_S // DAY * DAY
    row = plan_row(QuietHours(["09:10-17:00"]).limit(sample_forecast(), midnight_s, lambda _: 0))
    gap_s = 16 * HOUR + 10 * MINUTE
    durations_s = [gap_s, gap_s + 1, gap_s]
    chances = window_chance([row] * 3, 0, True, durations_s, [17 * HOUR, 17 * HOUR, 17 * HOUR - 1])
    assert chances.tolist() == [pytest.approx(0.8 * np.exp(-gap_s / (10 * HOUR)), abs=0.01), 0, 0]


@pytest.mark.parametrize("duration_s", [600, 4 * HOUR, 9.5 * HOUR, 3 * DAY])
def test_the_best_start_is_the_likeliest_of_now_and_the_whole_hours(fleet, duration_s):
    best = best_start(*fleet.hosts, duration_s)
    assert best.start_s.min() == 0 and HOUR < best.start_s.max() <= MAX_START_S
    just_after_s = best.start_s + 1e-6 * (best.start_s > 0)
    np.testing.assert_allclose(best.chance, window_chance(*fleet.hosts, duration_s - 2e-6, just_after_s), atol=ROUNDING)
    began_s = np.array([forecast.plans.hour_began_s for forecast in fleet.forecasts])
    assert (best.chance >= fleet.survival_chance(duration_s)).all()
    # The plans choose the hour, and these hosts' curves have nothing in common with their plans.
    has_no_curve = np.array([forecast.survival is None for forecast in fleet.forecasts])
    for hour in range(START_HOURS):
        start_s = hour * HOUR - began_s - fleet.age_s
        tried = has_no_curve & (start_s >= HOUR) & (start_s <= MAX_START_S)
        chance = window_chance(*fleet.hosts, duration_s, np.maximum(start_s, 0))
        assert (chance[tried] <= best.chance[tried] + 0.01).all()


def test_an_idle_hosts_curve_and_plans_agree_on_the_best_start_and_on_a_start_a_minute_from_now():
    history = office(until_hour=23)
    origins_s = history.end_s - HOUR * np.array([20, 16, 5, 0]) - 700
    rows = np.array([plan_row(Forecaster().forecast({}, history, at_s)) for at_s in origins_s.tolist()])
    for duration_s in (HOUR, 4 * HOUR, 13 * HOUR, 2 * DAY):
        now = window_chance(rows, 0, True, duration_s, 0)
        assert window_chance(rows, 0, True, duration_s - MINUTE, MINUTE) == pytest.approx(now, abs=0.002)
        by_hour = [window_chance(rows, 0, True, duration_s, 700 + hour * HOUR) for hour in range(1, 48)]
        assert (best_start(rows, 0, True, duration_s).chance > np.max(by_hour, axis=0) - 0.05).all()


def test_an_older_forecast_speaks_of_the_same_clock_times():
    row = plan_row(Forecaster(load_model="last").forecast({}, office(until_hour=7.5), office(until_hour=7.5).end_s))
    for age_s in (0, 600, HOUR):
        assert window_chance(row, age_s, True, 4 * HOUR, 2.5 * HOUR - age_s) < 0.15  # 10:00
        assert window_chance(row, age_s, True, 4 * HOUR, 23.5 * HOUR - age_s) < 0.15  # 07:00
        assert window_chance(row, age_s, True, 4 * HOUR, 14.5 * HOUR - age_s) > 0.8  # 22:00
        assert best_start(row, age_s, True, 8 * HOUR).start_s + age_s in HOUR * np.arange(9.5, 16)
    by_tomorrow_s = [idle_quantiles_s(row, age_s, True, DAY - age_s, [0.5]).item() for age_s in (0, HOUR)]
    assert by_tomorrow_s[0] - by_tomorrow_s[1] == pytest.approx(HOUR)
    assert window_chance(row, 10 * HOUR, False, HOUR, 45 * HOUR) == 0
    assert deadline_chance(row, WEEK, False, HOUR, DAY) == 0


def test_a_host_that_left_against_its_own_forecast_is_not_counted_on():
    row = plan_row(sample_forecast(mean_life_s=100 * HOUR))
    still_idle, gone = deadline_chance([row, row], 600, [True, False], 18 * HOUR, DAY)
    assert still_idle > 0.7 and gone == 0


def test_a_forecast_with_no_plans_gets_cautious_answers_and_is_marked():
    outlook = (1.0,) * 8 + (0.5,) * 16 + (0.98,) * 24
    released = sample_forecast(plans=None, survival=None, outlook=outlook)
    rows = np.array([plan_row(released), plan_row(sample_forecast())])
    assert is_from_outlook(rows).tolist() == [True, False]
    assert idle_quantiles_s(rows[0], 0, False, DAY, [0.05, 0.95]).tolist() == [[8 * HOUR, 16 * HOUR]]
    assert idle_quantiles_s(rows[0], 0, False, WEEK, [0.95]) <= sum(outlook) * HOUR + 1
    assert window_chance(rows[0], 0, False, 4 * HOUR, 2 * HOUR) == pytest.approx(0.96, abs=0.01)
    assert window_chance(rows[0], 0, False, 4 * HOUR, 10 * HOUR) < 0.5**4
    assert window_chance(rows[0], 0, False, 4 * HOUR, 44 * HOUR + 1) == 0


def test_a_host_with_no_forecast_has_no_chance_and_no_hosts_have_no_answers():
    bare = plan_row(sample_forecast(plans=None, survival=None, outlook=None))
    rows = np.array([bare, np.zeros(ROW_WIDTH, np.float32)])
    for hosts in ((rows, 1e9, True), (rows, 0, False), (rows[:0], 0, True)):
        answers = (deadline_chance(*hosts, 1, DAY), window_chance(*hosts, 1, DAY), *best_start(*hosts, 1))
        assert [answer.tolist() for answer in answers] == [[0] * len(hosts[0])] * 4


def test_many_hosts_get_the_answers_of_each_alone(fleet):
    many = [np.concatenate([values] * 12) for values in fleet.hosts]
    assert deadline_chance(*many, HOUR, DAY).tolist() == deadline_chance(*fleet.hosts, HOUR, DAY).tolist() * 12
    together = window_chance(*fleet.hosts, HOUR, 900)
    alone = [window_chance(*host, HOUR, 900).item() for host in zip(*fleet.hosts, strict=True)]
    assert alone == pytest.approx(together.tolist())


def test_replay_reads_the_row_that_a_collector_makes_of_the_message():
    random = np.random.default_rng(3)
    columns = {
        "idle_share": np.sort(random.random((1, len(DEADLINES_S), 6))),
        "idle_chance": random.random((1, START_HOURS)),
        "break_chance": random.random((1, HOURLY_STEPS + DAILY_STEPS)),
    }
    arrays = published_plans(columns, np.array([ISSUED_S]))
    times_s = np.array([90, HOUR, 30_000, WEEK])
    survival = msgspec.structs.replace(
        sample_forecast().survival, points=pack_points(times_s, np.exp(-times_s / 36000))
    )
    columns = {"survival": survival.chances, "point_times_s": times_s, "point_chances": np.exp(-times_s / 36000)}
    curves = curve_rows({name: np.array([values]) for name, values in columns.items()})
    forecast = sample_forecast(plans=arrays.of_origin(0), survival=survival)
    np.testing.assert_allclose(plan_rows(curves, arrays)[0], plan_row(forecast), rtol=1e-6)


def with_minutes(deadline, level, minutes):
    table = unpack_minutes(sample_plans().idle_minutes).copy()
    table[deadline, level] = minutes
    return {"idle_minutes": pack_minutes(table)}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (with_minutes(9, 0, 0), "as the deadline rises"),
        (with_minutes(9, 0, 9000), "as the level rises"),
        (with_minutes(0, 5, 61), "exceed their deadline"),
        ({"idle_minutes": b"short"}, "length"),
        ({"idle_chances": bytes(START_HOURS + 1)}, "length"),
        ({"hour_began_s": HOUR}, "hour_began_s"),
        ({"quiet_s": [5]}, "a start and an end"),
        ({"quiet_s": [5, 9, 7, 20]}, "rising order"),
        ({"quiet_s": [5, WEEK + 1]}, "quiet_s"),
        ({"quiet_s": list(range(2 * MAX_QUIET_RANGES + 2))}, "length"),
    ],
)
def test_a_reader_refuses_plans_that_cannot_be(changes, complaint):
    payload = msgspec.json.encode(msgspec.structs.asdict(sample_plans()) | changes)
    with pytest.raises(msgspec.ValidationError, match=complaint):
        msgspec.json.decode(payload, type=Plans)
