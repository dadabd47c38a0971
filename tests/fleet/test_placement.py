"""Ranking, replicas and capacity, on a view with a fixed clock."""

import itertools
import math

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import norm

from idlecast.fleet.capacity import capacity
from idlecast.fleet.job import Job
from idlecast.fleet.placement import place
from idlecast.fleet.replicas import chances_of_any
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Now, Survival
from idlecast.models.history import HOUR
from idlecast.protocol.messages import Run
from idlecast.runtime.errors import InputError
from tests.collector.support import NOW, status
from tests.fleet.views import view_of
from tests.support.messages import sample_forecast

OLD, NEW = Run("old", 1000), Run("new", 2000)


def offered(view, **job):
    return [pick.host for pick in place(view, Job(HOUR, **job)).hosts]


def test_only_hosts_that_are_idle_now_are_offered():
    names = ("good", "paused", "stopped", "lost", "cleared", "dropped")
    view = view_of(
        *(sample_forecast(name, NOW) for name in names),
        *(status(name, name) for name in names[1:4]),
        sample_forecast("expired", NOW - 660),
        sample_forecast("ahead", NOW + 121),
        sample_forecast("busy", NOW, now=Now("busy", NOW, 90, 4, None)),
        status("online", "silent"),
    )
    view.drop_forecast("cleared")
    view.drop_host("dropped")
    view.apply_status(status("online", "takes-its-row"))
    assert offered(view) == ["good"]


@pytest.mark.parametrize(
    ("messages", "on_offer"),
    [
        ([status("lost", run=OLD), sample_forecast(issued_at=NOW, run=NEW)], True),
        ([status("lost", run=NEW), sample_forecast(issued_at=NOW, run=NEW)], False),
        ([status("stopped", run=NEW), sample_forecast(issued_at=NOW, run=OLD)], False),
        ([status("paused", run=NEW), sample_forecast(issued_at=NOW, run=NEW)], False),
        ([status("online", run=NEW), status("lost", run=OLD), sample_forecast(issued_at=NOW, run=NEW)], True),
        ([sample_forecast(issued_at=NOW - 9), sample_forecast(issued_at=NOW, now=Now("busy", 0, 1, 1, 1))], False),
    ],
)
def test_the_order_of_messages_does_not_matter(messages, on_offer):
    assert {bool(offered(view_of(*order))) for order in itertools.permutations(messages)} == {on_offer}


def test_a_host_whose_clock_was_set_back_is_believed_again():
    view = view_of(status("online", run=NEW), sample_forecast(issued_at=NOW + 5 * HOUR, run=NEW))
    view.apply_status(status("online", run=OLD))
    view.apply_forecast(sample_forecast(issued_at=NOW, run=OLD))
    assert offered(view) == ["host-1"]
    view.apply_status(status("lost", run=OLD))
    assert offered(view) == []


def test_a_curve_is_aged_and_quiet_hours_end_it():
    steep_at_first = Survival(SURVIVAL_HORIZONS_S, (0.6, 0.5, 0.45, 0.4, 0.3, 0.2, 0.1, 0.1, 0.1, 0.1))
    view = view_of(
        sample_forecast("fresh", NOW, survival=steep_at_first, safe_s=400),
        sample_forecast("aged", NOW - 300, survival=steep_at_first, safe_s=400),
        sample_forecast("quiet", NOW - 300, survival=replace(steep_at_first, ends_in_s=899)),
    )
    aged, fresh = place(view, Job(600)).hosts
    assert (aged.host, aged.chance, aged.safe_s) == ("aged", 0.45 / 0.5, 100)
    assert fresh.chance == pytest.approx(math.sqrt(0.5 * 0.45), abs=1e-4)


def test_filters_counts_and_ties():
    labels = {"d": "Lab [1]", "c": "lab 10", "b": "Lab 1", "a": None}
    big = sample_forecast("big", NOW, mean_life_s=HOUR, now=Now("idle", 0, 1, 16, None))
    view = view_of(*(sample_forecast(host, NOW, label=label) for host, label in labels.items()), big)
    assert offered(view, count=2) == ["a", "b"]
    assert (offered(view, min_cores=8), offered(view, min_chance=0.5)) == (["big"], ["a", "b", "c", "d"])
    found = [offered(view, label=label) for label in ("lab 1", "LAB 1*", "lab [1]", "lab ?", "(")]
    assert found == [["b"], ["b", "c"], ["d"], [], []]
    assert place(view, Job(HOUR, count=1)).eligible == 5


@pytest.mark.parametrize("duration_s", [1, 60, 900, 5000, 4 * HOUR, 23 * HOUR, 30 * HOUR, 96 * HOUR, 200 * HOUR])
def test_the_shortlist_gives_what_ageing_every_curve_gives(duration_s):
    random, view = np.random.default_rng(0), view_of()
    for number in range(400):
        hazards = random.exponential(10 ** random.uniform(-4, 1), 10)
        ends_in_s = random.uniform(0, 9 * HOUR) if number % 7 == 0 else None
        curve = Survival(SURVIVAL_HORIZONS_S, tuple(np.exp(-hazards.cumsum()).round(4)), ends_in_s)
        view.apply_forecast(
            sample_forecast(f"h{number}", NOW - random.integers(1200), survival=curve, expires_at=NOW + 9)
        )
    for least in (0, 0.5, 0.999):
        few, every = (place(view, Job(duration_s, count, least)) for count in (5, 400))
        assert (few.hosts, few.eligible) == (every.hosts[:5], len(every.hosts))


def test_the_checkpoint_interval_is_youngs_and_at_most_the_job():
    view = view_of(sample_forecast(issued_at=NOW, mean_life_s=36000))
    assert place(view, Job(4 * HOUR, checkpoint_cost_s=50)).hosts[0].checkpoint_s == pytest.approx(1897, abs=2)
    assert place(view, Job(600)).hosts[0].checkpoint_s == 600


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 1])
def test_the_chance_of_a_set_agrees_with_a_simulation(correlation):
    chances, random = [0.9, 0.8, 0.5], np.random.default_rng(0)
    common, own = random.normal(size=(200_000, 1)), random.normal(size=(200_000, 3))
    survived = math.sqrt(correlation) * common + math.sqrt(1 - correlation) * own < norm.ppf(chances)
    simulated = np.logical_or.accumulate(survived, axis=1).mean(axis=0)
    assert chances_of_any(chances, correlation) == pytest.approx(simulated, abs=0.002)


def test_a_chance_that_was_rounded_up_to_one_is_no_certainty():
    assert chances_of_any([1.0, 1.0], 0) == pytest.approx([0.9999, 0.99999999], abs=1e-10)


def test_replicas_are_the_fewest_that_reach_the_target_or_say_that_none_do():
    view = view_of(*(sample_forecast(f"h{n}", NOW, mean_life_s=-HOUR / math.log(0.8)) for n in range(40)))
    apart, together = (place(view, Job(HOUR, replicas_for=0.99, correlation=rho)) for rho in (0, 0.5))
    assert (len(apart.hosts), apart.replicas.chance) == (3, pytest.approx(0.992))
    assert together.replicas.reached and len(together.hosts) == together.replicas.copies > 3
    fewer = place(view, Job(HOUR, replicas_for=0.99, count=together.replicas.copies - 1)).replicas
    assert fewer.chance < 0.99 < fewer.chance_if_independent and not fewer.reached
    assert place(view_of(), Job(HOUR, replicas_for=0.99)).replicas.copies == 0


@pytest.mark.parametrize(
    "wrong", [{"duration_s": math.nan}, {"count": 0}, {"replicas_for": 1}, {"min_cores": math.nan}]
)
def test_a_senseless_job_is_refused(wrong):
    with pytest.raises(InputError, match="must be"):
        Job(**{"duration_s": HOUR} | wrong)


def test_capacity_shifts_each_outlook_by_its_age():
    ramp = tuple(hour / 100 for hour in range(48))
    view = view_of(
        sample_forecast("here", NOW - 360, outlook=ramp),
        sample_forecast("away", NOW - 10 * HOUR, outlook=ramp),
        sample_forecast("long-gone", NOW - 48 * HOUR),
        sample_forecast("paused", NOW),
        status("lost", "away"),
        status("paused", "paused"),
    )
    hours = capacity(view)
    assert [hour.start for hour in hours] == [NOW + HOUR * ahead for ahead in range(48)]
    expected = [4 * min(h + 0.1, 47) / 100 + (4 * (h + 10) / 100 if 0 < h < 38 else 0) for h in range(48)]
    assert [hour.idle_cores for hour in hours] == pytest.approx(expected, abs=0.006)
    assert [hour.hosts for hour in hours] == [2] * 38 + [1] * 10
