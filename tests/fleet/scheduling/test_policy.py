"""The policy's rules, on hosts whose curves are given by hand."""

import math

import numpy as np
import pytest

from idlecast.fleet.scheduling import run_times
from idlecast.fleet.scheduling.policy import IdleHosts, Policy, WaitingJob
from idlecast.fleet.scheduling.run_times import LENGTHS_S, RunTimes
from idlecast.fleet.scheduling.suspension import job_action
from idlecast.fleet.scheduling.waits import explain_waits
from idlecast.models.history import DAY, HOUR, MINUTE, WEEK


def hosts(*half_lives_s, cores=1, free_cores=None, memory_bytes=8):
    """Numbered from 10. A half-life of 0 gives a chance of exactly 0."""
    ones = np.ones(len(half_lives_s))

    def chances(numbers, lengths_s):
        half_life_s = np.array(half_lives_s, float)[numbers - 10, None]
        return 0.5 ** (lengths_s / np.maximum(half_life_s, 1e-9))

    free = ones * (cores if free_cores is None else free_cores)
    return IdleHosts(10 + np.arange(len(ones)), ones * cores, free, ones * memory_bytes, ones * memory_bytes, chances)


def policy_with(*jobs, min_chance=0.3, **runs_s):
    """`runs_s` has each user's past run times, all with a limit of a day."""
    policy = Policy(RunTimes(), min_chance)
    for job in jobs:
        policy.add(job)
    for user, past_s in runs_s.items():
        for run_s in past_s:
            policy.record_end(user, DAY, run_s)
    return policy


def job(name, user="ann", submitted_s=0, limit_s=DAY, **fields):
    return WaitingJob(name, user, submitted_s, limit_s, **fields)


def started(policy, idle_hosts, now_s=0):
    return [(start.job.id, start.host) for start in policy.start_jobs(idle_hosts, now_s)]


def test_a_waiting_job_starts_on_a_poor_host_once_two_like_it_took_seconds():
    policy, poor = policy_with(job("next")), hosts(MINUTE)
    assert started(policy, poor) == []
    policy.record_end("bob", DAY, 5)
    policy.record_end("ann", HOUR, 5)
    assert started(policy, poor) == []
    policy.record_end("ann", DAY, 5)
    policy.record_end("ann", DAY, 12)
    assert started(policy, poor) == [("next", 10)]
    assert len(policy) == 0


def test_a_job_that_outlasted_its_users_record_is_not_judged_by_it():
    policy = policy_with(job("evicted", ran_s=HOUR), job("fresh"), ann=[60] * 9)
    assert started(policy, hosts(HOUR, HOUR)) == [("fresh", 10)]


def test_short_jobs_go_first_and_leave_the_longest_spells_until_a_long_one_has_waited():
    runs_s = {"ann": [8 * HOUR] * 9, "bob": [MINUTE] * 9}
    policy = policy_with(job("long"), job("short", "bob"), **runs_s)
    assert started(policy, hosts(WEEK, DAY, 5 * MINUTE)) == [("short", 11), ("long", 10)]
    policy = policy_with(job("long"), job("short", "bob", 3 * DAY), **runs_s)
    assert started(policy, hosts(WEEK), 3 * DAY) == [("long", 10)]


def test_equal_jobs_start_in_the_order_added_however_many():
    policy = policy_with(*(job(str(number)) for number in range(400)))
    policy.remove("1")
    policy.add(job("0"))
    expected = [(str(number), 10 + (number - 2) // 100) for number in range(2, 302)]
    assert started(policy, hosts(WEEK, WEEK, WEEK, cores=100)) == expected


@pytest.mark.parametrize(("min_chance", "waited_h", "starts"), [(0.7, 0, 0), (0.7, 48, 1), (0.5, 0, 1), (0.9, 9, 0)])
def test_the_asked_chance_is_a_parameter_and_falls_with_the_wait(min_chance, waited_h, starts):
    policy = policy_with(job("even"), min_chance=min_chance, ann=[4 * HOUR] * 20)
    assert len(started(policy, hosts(6 * HOUR), waited_h * HOUR)) == starts


def test_a_job_that_would_waste_more_than_it_finishes_needs_a_better_chance():
    policy = policy_with(job("a"), ann=[5, 20 * HOUR] * 10)
    assert started(policy, hosts(3 * HOUR)) == []
    wait = explain_waits(policy, hosts(3 * HOUR), 0)["a"]
    assert 0.3 < wait.best_chance < wait.asked_chance == pytest.approx(0.67, abs=0.01)
    assert started(policy, hosts(3 * HOUR, 3 * MINUTE)) == [("a", 11)]  # where it soon finishes or fails


@pytest.mark.parametrize("limit_s", [HOUR, 30 * DAY, math.inf])
def test_a_job_with_no_chance_at_all_starts_after_a_week_and_then_waits_anew(limit_s):
    policy = policy_with(job("doomed", limit_s=limit_s))
    assert started(policy, hosts(0), WEEK - 1) == []
    assert started(policy, hosts(0), WEEK) == [("doomed", 10)]
    policy.add(job("doomed", limit_s=limit_s, evicted_s=WEEK + 5))
    assert started(policy, hosts(0), WEEK + DAY) == []


@pytest.mark.parametrize(("now_s", "first"), [(3 * WEEK, "short"), (5 * WEEK, "hopeless")])
def test_an_endless_stream_of_better_jobs_delays_a_job_by_four_weeks_at_most(now_s, first):
    policy = policy_with(job("hopeless", ran_s=20 * HOUR), job("short", "bob", now_s), bob=[5] * 9)
    assert started(policy, hosts(HOUR), now_s) == [(first, 10)]


def test_a_wide_job_that_has_waited_keeps_the_emptiest_host_from_small_ones():
    def starts(now_s):
        small = [job(f"small{number}", submitted_s=now_s) for number in range(3)]
        waiting = job("too wide", cores=9), job("wide", cores=4), *small
        return started(policy_with(*waiting), hosts(WEEK, WEEK, cores=4, free_cores=[1, 2]), now_s)

    assert len(starts(HOUR)) == 3
    assert starts(DAY) == [("small0", 10)]


def test_memory_and_eligible_hosts_are_respected():
    jobs = [job(name, memory_bytes=5) for name in "abc"] + [job("picky", hosts=frozenset({11, 99}))]
    idle = hosts(2 * WEEK, WEEK, cores=4)
    assert started(policy_with(*jobs), idle) == [("a", 10), ("b", 11), ("picky", 11)]
    assert idle.free_cores.tolist() == [4, 4]


def test_each_wait_has_a_reason_and_a_likely_start():
    jobs = job("wide", cores=2), job("long"), job("short1", "bob"), job("short2", "bob")
    policy, full = policy_with(*jobs, ann=[8 * HOUR] * 20, bob=[600] * 20), hosts(4 * HOUR, free_cores=0)
    waits = explain_waits(policy, full, 0)
    assert [(name, wait.reason) for name, wait in waits.items()] == [
        ("short1", "queued"),
        ("short2", "queued"),
        ("wide", "no_host"),
        ("long", "too_risky"),
    ]
    assert 600 < waits["short1"].start_in_s < waits["short2"].start_in_s < 2 * HOUR
    assert waits["wide"].start_in_s is None
    for name in ("wide", "short1", "short2"):
        policy.remove(name)
    assert started(policy, hosts(4 * HOUR), waits["long"].start_in_s - MINUTE) == []

    def safe_in_six_hours(start_in_s, length_s):
        return float(start_in_s >= 6 * HOUR and length_s <= 12 * HOUR)

    for idle in (full, hosts()):
        assert explain_waits(policy, idle, 0, safe_in_six_hours)["long"].start_in_s == 6 * HOUR
    assert started(policy, hosts(4 * HOUR), waits["long"].start_in_s + MINUTE) == [("long", 10)]


def test_run_times_are_bounded_and_survive_saving(monkeypatch):
    monkeypatch.setattr(run_times, "MAX_RECORDS", 2)
    times = RunTimes()
    for user, limit_s in [("ann", math.inf), ("bob", DAY), ("ann", math.inf), *[("cy", DAY)] * 500]:
        times.record(user, limit_s, 100)
    assert len(times.to_json()) < 200
    kinds = [("ann", math.inf, 0), ("cy", DAY, 0), ("bob", DAY, 0), ("nobody", DAY, 0)]
    ann, cy, bob, nobody = chances = RunTimes.from_json(times.to_json()).length_chances(kinds)
    assert np.array_equal(chances, times.length_chances(kinds)) and np.allclose(chances.sum(axis=1), 1)
    assert min(ann[LENGTHS_S < 200].sum(), cy[LENGTHS_S < 200].sum()) > 0.7 and np.array_equal(bob, nobody)
    for damaged in (b"", times.to_json()[:-3], b'[["ann", 5, [-1]]]'):
        with pytest.raises(ValueError, match="damaged"):
            RunTimes.from_json(damaged)


@pytest.mark.parametrize(
    ("state", "suspended_for_s", "suspend_s", "short_of_memory", "action"),
    [
        ("idle", HOUR, HOUR, False, "run"),
        ("busy", 0, 0, False, "evict"),
        ("busy", HOUR - 1, HOUR, False, "suspend"),
        ("paused", 0, HOUR, False, "suspend"),
        ("busy", HOUR, HOUR, False, "evict"),
        ("busy", 0, HOUR, True, "evict"),
        ("off", 0, HOUR, False, "evict"),
        ("lost", 0, HOUR, False, "evict"),
    ],
)
def test_a_job_stays_suspended_only_while_that_is_safe(state, suspended_for_s, suspend_s, short_of_memory, action):
    assert job_action(state, suspended_for_s, suspend_s, short_of_memory) == action
