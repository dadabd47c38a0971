"""The simulation's rules, and that a policy sees in it only what the bridge would."""

import numpy as np
import pytest

from idlecast.collector.replay.one_host import ReplayOptions, replay_hosts
from idlecast.collector.replay.workload.job_log import LoggedJob
from idlecast.collector.replay.workload.rules import ForecastRule, NightsRule, ReactiveRule
from idlecast.fleet.scheduling.run_times import LENGTHS_S
from idlecast.models.curve import lasting_chance
from idlecast.models.curve_rows import curve_row
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, UNKNOWN, WEEK
from tests.collector.replay.fleet import fleet
from tests.collector.replay.workload.scripted_hosts import MODEL, scripted_fleet, simulate


def by_forecast(hosts=1):
    return ForecastRule(MODEL, hosts, 0.3)


def in_hours(*changes):
    return [(round(hour * HOUR), state) for hour, state in changes]


def test_without_suspension_an_eviction_wastes_all_and_the_job_starts_again():
    pc = {"pc": in_hours((0, IDLE), (1, BUSY), (2, IDLE), (9, UNKNOWN))}
    jobs = [LoggedJob("a", "ann", 0, 2 * HOUR, DAY), LoggedJob("b", "ann", 0, 6 * HOUR, DAY)]
    rows, outcome = simulate(scripted_fleet(pc), [*jobs, LoggedJob("c", "ann", HOUR, 0, DAY)], ReactiveRule())
    assert [(job, start_s / HOUR, end_s / HOUR, outcome) for job, _, start_s, end_s, outcome in rows] == [
        ("a", 0.25, 1, "evicted"),
        ("a", 2.25, 4.25, "finished"),
        ("b", 4.25, 9, "evicted"),
    ]
    assert outcome == pytest.approx((0.25, 1, 5.5, 2, (4.25 + 9 + 8) / 3, 8, 8.9))


@pytest.mark.parametrize(
    ("away", "expected"),
    [
        ([(1, BUSY), (3, IDLE)], [(0, 1, "suspended"), (3, 4, "finished")]),
        ([(1, BUSY), (3.5, IDLE)], [(0, 1, "evicted"), (3.5, 5.5, "finished")]),
        ([(1, BUSY), (1.25, OFF), (1.5, IDLE)], [(0, 1, "evicted"), (1.5, 3.5, "finished")]),
        (
            [(1, BUSY), (1.25, IDLE), (1.5, BUSY), (3.5, IDLE)],
            [(0, 1, "suspended"), (1.25, 1.5, "suspended"), (3.5, 4.25, "finished")],
        ),
        ([(2, BUSY)], [(0, 2, "finished")]),
    ],
    ids=["back in time", "too late", "switched off", "twice", "done as the owner returns"],
)
def test_a_suspended_job_goes_on_only_if_its_host_stays_on_and_is_idle_in_time(away, expected):
    pc = {"pc": in_hours((0, IDLE), *away, (9, UNKNOWN))}
    rows, _ = simulate(scripted_fleet(pc), [LoggedJob("a", "ann", 0, 2 * HOUR, DAY)], by_forecast(), 2 * HOUR)
    assert [(start_s / HOUR, end_s / HOUR, outcome) for _, _, start_s, end_s, outcome in rows] == expected


def test_an_evicted_job_moves_to_another_host_after_two_minutes():
    pcs = {"b": in_hours((0, IDLE), (9, UNKNOWN)), "a": in_hours((0, IDLE), (1, BUSY), (9, UNKNOWN))}
    rows, _ = simulate(scripted_fleet(pcs), [LoggedJob("j", "ann", 0, 2 * HOUR, DAY)], by_forecast(2))
    assert [row[1:3] for row in rows] == [("a", 0), ("b", HOUR + 2 * MINUTE)]


def test_nights_keeps_long_limits_for_the_evening():
    jobs = [LoggedJob("long", "ann", 9 * HOUR, 60, 2 * HOUR), LoggedJob("short", "ann", 10 * HOUR, 60, HOUR)]
    rows, _ = simulate(scripted_fleet({"pc": in_hours((0, IDLE), (30, UNKNOWN))}), jobs, NightsRule())
    assert [(row[0], row[2] / HOUR) for row in rows] == [("short", 10), ("long", 18)]


@pytest.mark.parametrize("rule", [ReactiveRule, by_forecast])
def test_jobs_share_a_hosts_cores_and_waste_counts_each(rule):
    jobs = [LoggedJob(name, "ann", HOUR, 2 * HOUR, DAY, cores) for name, cores in {"a": 3, "b": 2, "c": 1}.items()]
    rows, outcome = simulate(scripted_fleet({"pc": in_hours((0, IDLE), (4, UNKNOWN))}), jobs, rule(), cores=4)
    assert [(row[0], row[2] / HOUR) for row in rows] == [("a", 1), ("c", 1), ("b", 3)]
    assert (outcome.finished_share, outcome.wasted_h) == (pytest.approx(4 / 6), 2)


def test_a_wide_job_gets_its_turn_in_a_stream_of_small_ones():
    jobs = [LoggedJob(str(n), "bob", n * 20 * MINUTE, 70 * MINUTE, 2 * HOUR) for n in range(3 * 24 * 5)]
    jobs.insert(10, LoggedJob("wide", "ann", jobs[10].submit_s, HOUR, DAY, 4))
    starts_s = {}
    for rule in (ReactiveRule(), by_forecast()):
        rows, _ = simulate(scripted_fleet({"pc": [(0, IDLE), (WEEK, UNKNOWN)]}), jobs, rule, cores=4)
        starts_s[rule.model] = next(row[2] for row in rows if row[0] == "wide")
    assert starts_s[MODEL] < 1.5 * DAY < 5 * DAY < starts_s[None]


def test_a_job_with_no_chance_starts_in_the_end():
    pc = scripted_fleet({"pc": [(0, IDLE), (8 * DAY, UNKNOWN)]}, half_life_s=0.1)
    rows, _ = simulate(pc, [LoggedJob("a", "ann", 0, 60, np.inf)], by_forecast())
    assert rows == [("a", "pc", WEEK, WEEK + 60, "finished")]


def random_case():
    random = np.random.default_rng(3)
    pcs = {name: [(t, n % 2) for n, t in enumerate(random.integers(600, 4 * HOUR, 30).cumsum())] for name in "abc"}
    submits_s = np.sort(random.integers(HOUR, DAY, 40)).tolist()
    runs_s = random.integers(60, 2 * HOUR, 40).tolist()
    return pcs, [LoggedJob(str(n), f"u{n % 4}", submits_s[n], runs_s[n], 4 * HOUR) for n in range(40)]


def starts_before(time_s, pcs, jobs):
    rows, _ = simulate(scripted_fleet(pcs, 2 * HOUR), jobs, by_forecast(3), HOUR)
    return [row[:3] for row in rows if row[2] < time_s]


def test_no_decision_depends_on_the_run_time_of_a_job_that_has_not_ended_nor_on_a_hosts_future():
    pcs, jobs = random_case()
    rows, _ = simulate(scripted_fleet(pcs, 2 * HOUR), jobs, by_forecast(3), HOUR)
    ended = {job for job, _, _, end_s, outcome in rows if outcome == "finished" and end_s < DAY}
    assert 10 < len(ended) < 35
    other_jobs = [job if job.id in ended else job._replace(run_s=9 * job.run_s) for job in jobs]
    other_pcs = {name: [*(row for row in changes if row[0] < DAY), (DAY, OFF)] for name, changes in pcs.items()}
    assert starts_before(DAY, other_pcs, other_jobs) == starts_before(DAY, pcs, jobs)
    assert starts_before(2 * DAY, pcs, other_jobs) != starts_before(2 * DAY, pcs, jobs)


def test_the_curves_are_those_that_an_agent_would_have_published():
    (trace,) = fleet(1, days=9)
    (result,) = replay_hosts(ReplayOptions(for_workload=True), [trace])
    idle = result.updates[result.updates["state"] == IDLE]
    assert set(trace.history.spells(IDLE).starts_s) <= set(idle["at_s"])
    update = idle[idle["is_change"]][-1]
    forecaster, at_s = Forecaster(load_model="last"), int(update["at_s"])
    known = trace.history.until(at_s)
    survival = forecaster.forecast(forecaster.refit({}, known, at_s), known, at_s).survival
    published = lasting_chance(np.float32(curve_row(survival, None, np.inf)), 0, LENGTHS_S)
    assert lasting_chance(update["curves"]["auto"], 0, LENGTHS_S) == pytest.approx(published, abs=1e-4)
