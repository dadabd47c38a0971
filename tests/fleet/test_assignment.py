import itertools
import math
import random
from collections import Counter
from contextlib import nullcontext

import pytest

from idlecast.fleet.assignment import MAX_JOBS, assign
from idlecast.fleet.job import Job
from idlecast.fleet.placement import place
from idlecast.fleet.view import Staleness
from idlecast.models.forecast import Now
from idlecast.models.history import HOUR
from idlecast.protocol.messages import Hardware
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing
from idlecast.runtime.errors import InputError
from tests.collector.support import NOW, status
from tests.fleet.views import feed, view_of
from tests.support.messages import sample_forecast


def host(name, life_h, cores=1, **changes):
    return sample_forecast(name, NOW, life_h * HOUR, now=Now("idle", NOW - 600, 1, cores, None), **changes)


def hosts_of(allocation):
    return [job.host for job in allocation.jobs]


def test_the_longest_jobs_get_the_safest_hosts_with_the_chances_of_pick():
    view = view_of(host("poor", 2), host("fair", 8), host("good", 30), host("lost", 99), status("lost", "lost"))
    allocation = assign(view, ["1h", {"duration": "8h", "id": "long"}, 4 * HOUR, "10m"])
    assert hosts_of(allocation) == ["poor", "good", "fair", None]
    assert [job.id for job in allocation.jobs] == [0, "long", 2, 3]
    assert allocation.placed == 3 and "room" in allocation.jobs[3].reason
    assert allocation.jobs[1].chance == place(view, Job(8 * HOUR)).hosts[0].chance


def test_what_is_running_takes_up_its_cores():
    view = view_of(host("a", 30, cores=4), host("b", 8, cores=4), Standing(host="a", name="lab-1"))
    first = assign(view, [{"duration": "4h", "cores": 3}])
    for running in (first.jobs, {"lab-1": 3}, [{"host": "a"}, {"host": "a", "cores": 2}, {"host": "gone"}]):
        assert hosts_of(assign(view, [{"duration": "4h", "cores": 2}, "1h"], running)) == ["b", "a"]


def test_each_job_keeps_its_own_filters():
    hardware = Hardware(
        **dict.fromkeys(("memory_bytes", "free_memory_bytes"), 10 * 2**30), architecture="x", system="y"
    )
    view = view_of(
        host("a", 30, 8), host("b", 8, 8, hardware=hardware), host("c", 4, 8), Standing(host="c", tags=("gpu",))
    )
    filters = [
        {"min_memory": "8G"},
        {"min_memory": "8G"},
        {"tags": ["gpu"]},
        {"exclude": ["a"]},
        {},
        {"min_chance": 0.99},
    ]
    assert hosts_of(assign(view, [{"duration": "4h"} | each for each in filters])) == ["b", None, "c", "b", "a", None]


def test_a_batch_of_many_lengths_overbooks_no_host_and_leaves_no_room_unused():
    dice = random.Random(1)
    cores = {f"h{n}": dice.choice((1, 2, 4, 16)) for n in range(60)}
    lives_h = {name: dice.uniform(5, 50) for name in cores}
    view = view_of(*(host(name, lives_h[name], cores[name]) for name in cores))
    jobs = [{"duration": dice.uniform(60, 8 * HOUR), "cores": dice.choice((0.1, 1, 2, 8))} for _ in range(300)]
    used, allocation = Counter(), assign(view, jobs)
    for job in allocation.jobs:
        used[job.host] += job.cores
        if job.host:
            assert job.chance == pytest.approx(math.exp(-job.duration_s / HOUR / lives_h[job.host]), abs=0.035)
    free = [cores[name] - used[name] for name in cores]
    assert min(free) > -1e-6 and 0 < allocation.placed < len(jobs)
    assert max(free) < min(job.cores for job in allocation.jobs if job.host is None)


def test_a_job_that_shares_a_longer_ones_ranking_is_judged_by_its_own_length():
    lengths_s = [*range(3000, 3020), 3600, 60]
    allocation = assign(view_of(host("a", 1, cores=99)), [{"duration": s, "min_chance": 0.4} for s in lengths_s])
    assert [job.duration_s for job in allocation.jobs if job.host is None] == [3600]


@pytest.mark.parametrize(
    ("jobs", "running", "words"),
    [
        (["1h"] * (MAX_JOBS + 1), (), "at most 10,000 jobs"),
        (["1h", {"duration": "soon"}], (), "job 1, .* not a duration"),
        ([{"duration": "1h", "core": 2}], (), "unknown field `core`"),
        ([{"duration": "1h", "cores": 0}], (), "cores"),
        ([float("nan")], (), "above zero"),
        ("1h", (), "must be a list"),
        (["1h"], {"a": -1}, "running"),
    ],
)
def test_bad_input(jobs, running, words):
    with pytest.raises(InputError, match=words):
        assign(view_of(), jobs, running)


def test_a_host_that_breaks_promises_is_judged_by_its_record():
    record = tuple(HorizonRecord(horizon_s, 50, 1, 0.3, 0, factor=0.3, proof=1) for horizon_s in AUDITED_HORIZONS_S)
    view = view_of(host("boaster", 1000), host("honest", 8), Standing(host="boaster", record=record))
    allocation = assign(view, ["4h", "1h", {"duration": "2h", "min_chance": 0.5}])
    assert hosts_of(allocation) == ["honest", "boaster", None]
    assert allocation.jobs[1].chance == pytest.approx(0.3, abs=0.001)


def test_a_cut_off_view_lowers_the_chances_as_for_pick_and_says_so():
    view = view_of(host("a", 2))
    view.now += 600
    while_connected = assign(view, ["1h"])
    view.staleness = lambda: Staleness("the broker is down", 600)
    allocation = assign(view, ["1h"])
    assert allocation.jobs[0].chance == place(view, Job(HOUR)).hosts[0].chance < while_connected.jobs[0].chance
    assert (allocation.complete, allocation.stale_reason, allocation.stale_s) == (False, "the broker is down", 600)


@pytest.mark.parametrize("leaves_its_row", [False, True])
def test_a_host_that_leaves_between_two_steps_gets_no_job(leaves_its_row):
    view = view_of(host("leaving", 30), host("staying", 8))
    turns = itertools.count()

    def turn():
        if next(turns) == 3:  # after the ranking
            feed(view, status("lost", "leaving"))
            if leaves_its_row:
                view.drop_host("leaving")
                feed(view, host("newcomer", 1))
        return nullcontext()

    allocation = assign(view, ["1h", "1h"], turn=turn)
    assert (hosts_of(allocation), allocation.placed) == ([None, "staying"], 1)
    assert "just left" in allocation.jobs[0].reason


def test_jobs_of_many_sizes_and_tags_go_where_a_plain_search_would_put_them():
    dice = random.Random(2)
    hosts = [
        {"id": f"h{n}", "cores": dice.randint(1, 8), "bytes": dice.randint(1, 900), "tags": dice.sample("abcd", 2)}
        for n in range(400)
    ]
    view = view_of()
    for rank, each in enumerate(hosts):
        hardware = Hardware(each["bytes"], each["bytes"], "x", "y")
        feed(view, host(each["id"], 1 / (0.1 + rank / 400), each["cores"], hardware=hardware))
        feed(view, Standing(host=each["id"], tags=tuple(each["tags"])))
    jobs = [
        {"cores": dice.randint(1, 9), "min_memory": dice.randint(1, 1000), "tags": dice.sample("abcde", n % 5 // 2)}
        for n in range(500)
    ]
    jobs.sort(key=lambda job: -job["cores"])
    expected = []
    for job in jobs:
        with_room = (each for each in hosts if each["cores"] >= job["cores"] and each["bytes"] >= job["min_memory"])
        if chosen := next((each for each in with_room if set(job["tags"]) <= set(each["tags"])), None):
            chosen["cores"] -= job["cores"]
            chosen["bytes"] -= job["min_memory"]
        expected.append(chosen and chosen["id"])
    assert hosts_of(assign(view, [job | {"duration": "1h"} for job in jobs])) == expected


def test_no_job_goes_to_a_host_that_gives_it_no_chance():
    assert hosts_of(assign(view_of(host("fleeting", 0.05, cores=2)), ["8h", "1m"])) == [None, "fleeting"]
