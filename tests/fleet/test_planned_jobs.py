"""Jobs with a deadline or a later start."""

import pytest

from idlecast.fleet.job import Job
from idlecast.fleet.placement import place
from idlecast.fleet.view import Staleness
from idlecast.models.forecast import Now
from idlecast.models.history import DAY, HOUR
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing
from idlecast.runtime.errors import InputError
from tests.collector.support import NOW, status
from tests.fleet.views import view_of
from tests.support.messages import sample_forecast, sample_plans

KINDS = [{"deadline_s": DAY}, {"start": "6h"}, {"start": "best"}]


def busy(host, **changes):
    return sample_forecast(host, NOW, now=Now("busy", NOW, 90, 4, None), survival=None, safe_s=None, **changes)


def picks(view, duration_s=4 * HOUR, **job):
    return {pick.host: pick for pick in place(view, Job(duration_s, **job)).hosts}


@pytest.mark.parametrize("kind", KINDS)
def test_a_busy_or_sleeping_host_can_be_planned_for_but_no_paused_held_or_vanished_one(kind):
    view = view_of(
        *map(busy, ("busy", "asleep", "paused", "held")),
        sample_forecast("vanished", NOW, mean_life_s=100 * DAY),
        *(status(name, host) for host, name in [("asleep", "stopped"), ("paused", "paused"), ("vanished", "lost")]),
        Standing(host="held", held=True),
    )
    found = picks(view, **kind)
    assert {host: (pick.state, pick.status, pick.safe_s) for host, pick in found.items()} == {
        "busy": ("busy", "online", None),
        "asleep": ("unknown", "stopped", None),
    }
    assert picks(view) == {}


def test_a_host_that_is_away_counts_only_after_an_hour():
    view = view_of(busy("away"), status("stopped", "away"))
    assert not picks(view, start="30m") and not picks(view, 600, deadline_s=HOUR)
    assert picks(view, start="best")["away"].start >= NOW + HOUR


def test_with_no_wait_and_no_slack_every_kind_gives_the_survival_chance():
    view = view_of(sample_forecast("a", NOW - 100))
    chances = {picks(view, **kind)["a"].chance for kind in ({}, {"start": "now"}, {"deadline_s": 4 * HOUR})}
    assert len(chances) == 1 and picks(view, deadline_s=8 * HOUR)["a"].chance > chances.pop() + 0.2


def test_the_best_start_waits_for_quiet_hours_to_end():
    view = view_of(busy("a", plans=sample_plans(quiet_s=(0, 9 * HOUR))))
    best = picks(view, start="best")["a"]
    assert best.start == NOW + 9 * HOUR and not picks(view, start="8h")
    assert picks(view, start=str(best.start))["a"].chance == best.chance


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_agent_is_marked_and_a_boaster_is_corrected(kind):
    record = tuple(HorizonRecord(horizon_s, 50, 1, 0, 1, factor=0.05, proof=0) for horizon_s in AUDITED_HORIZONS_S)
    forecasts = (sample_forecast("new", NOW), sample_forecast("old", NOW, plans=None), sample_forecast("boaster", NOW))
    found = picks(view_of(*forecasts, Standing(host="boaster", record=record)), **kind)
    assert (found["new"].from_outlook, found["old"].from_outlook) == (False, True)
    assert found["boaster"].chance < 0.06 and found["boaster"].claimed_chance == found["new"].claimed_chance


@pytest.mark.parametrize("kind", KINDS)
def test_a_view_that_is_cut_off_lowers_these_chances_too(kind):
    view = view_of(sample_forecast("a", NOW - 600, mean_life_s=6000))
    live = picks(view, HOUR, **kind)["a"].claimed_chance
    view.staleness = lambda: Staleness("cut off", 600)
    assert picks(view, HOUR, **kind)["a"].claimed_chance == pytest.approx(live * 0.905, abs=0.002)


@pytest.mark.parametrize("kind", [{}, *KINDS])
def test_exclude_takes_ids_and_names_and_a_few_hosts_rank_as_among_many(kind):
    forecasts = [sample_forecast(f"h{n}", NOW, mean_life_s=9000 * n) for n in range(1, 6)]
    view = view_of(*forecasts, Standing(host="h2", name="Lab-2"))
    few = picks(view, exclude=("h1", "lab-2", "h5", "unknown"), **kind)
    assert few == {host: pick for host, pick in picks(view, **kind).items() if host in ("h3", "h4")} != {}


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"deadline_s": HOUR}, "shorter than the job"),
        ({"deadline_s": 8 * DAY}, "at most 7 days"),
        ({"deadline_s": DAY, "start": "6h"}, "not both"),
        ({"start": str(NOW - HOUR)}, "1 h in the past"),
        ({"start": "3d"}, "within 48 hours"),
        ({"start": "tonight"}, "write it like 22:00"),
    ],
)
def test_bad_input(job, words):
    with pytest.raises(InputError, match=words):
        picks(view_of(), **job)


@pytest.mark.parametrize("job", [{}, {"start": "best"}, {"start": "6h"}, {"deadline_s": 24 * HOUR}])
def test_two_threads_give_the_same_answers(monkeypatch, job):
    idle = (sample_forecast(f"i{n}", NOW - 60 * n, mean_life_s=9000 * n) for n in range(1, 5))
    view = view_of(*idle, *(busy(f"h{n}", mean_life_s=9000 * n) for n in range(1, 6)))
    alone = picks(view, **job)
    monkeypatch.setattr("idlecast.fleet.chances._TWO_THREADS_FROM_HOSTS", 2)
    assert len(alone) == (9 if job else 4) and picks(view, **job) == alone
