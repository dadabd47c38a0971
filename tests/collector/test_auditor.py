"""The audit, through the real ingest and database, on a clock that the test moves."""

import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from idlecast.collector.host_detail import detail_of
from idlecast.collector.storage.export_and_erasure import export_records, forget_host
from idlecast.collector.storage.schema import database_path
from idlecast.fleet.job import Job
from idlecast.fleet.listing import summary_of
from idlecast.fleet.placement import place
from idlecast.fleet.view import Staleness
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Now, Survival
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.protocol.messages import ReplayClock, Run, Spell
from tests.collector.support import NOW, batch, status
from tests.support.messages import RUN, boast, sample_forecast
from tests.support.waiting import wait_until

UNLIMITED = {"message_burst": 10**6}
unlimited = pytest.mark.parametrize("bench", [UNLIMITED], indirect=True, ids=[""])


def not_idle(at_s, state="busy", **changes):
    return sample_forecast(issued_at=at_s, now=Now(state, at_s, 90, 4, None), survival=None, **changes)


def tick(bench):
    bench.ingest.auditor.tick()


def stay_idle(bench, for_s, make=boast):
    for _ in range(for_s // 600):
        bench.now += 600
        bench.send(make(bench.now))
        tick(bench)


def boast_and_fail(bench, hours, fail=lambda bench: bench.send(not_idle(bench.now))):
    for _ in range(hours):
        bench.send(boast(bench.now, run=Run(f"run-{bench.now}", bench.now * 1000)))
        bench.now += 300
        fail(bench)
        bench.now += HOUR - 300
        tick(bench)


def pick(bench, duration_s=4 * HOUR, **job):
    bench.send(boast(bench.now, run=Run("latest", bench.now * 1000 + 1)))
    tick(bench)
    placement = place(bench.view, Job(duration_s, **job))
    return placement if job else placement.hosts[0]


def record(bench, host="host-1"):
    return {horizon.horizon_s: horizon for horizon in bench.ingest.standings.record(host)}


def say(name):
    return lambda bench: bench.send(status(name, run=bench.view.presence("host-1").run))


def clear(leaf):
    return lambda bench: bench.ingest.receive(f"idlecast/v1/default/host-1/{leaf}", b"")


WAYS_TO_FAIL = {
    "busy": lambda bench: bench.send(not_idle(bench.now)),
    "unknown": lambda bench: bench.send(not_idle(bench.now, "unknown")),
    "will": say("lost"),
    "goodbye": say("stopped"),
    "pause": say("paused"),
    "silence": lambda bench: None,
    "cleared forecast": clear("forecast"),
    "cleared status": clear("status"),
    "a date in the future": lambda bench: bench.send(boast(bench.now + 1000)),
}


@pytest.mark.parametrize("way", WAYS_TO_FAIL)
def test_no_way_of_leaving_hides_a_broken_promise(bench, way):
    boast_and_fail(bench, 7 * 24, WAYS_TO_FAIL[way])
    for duration_s in (60, HOUR, 4 * HOUR, DAY):
        boaster = pick(bench, duration_s)
        assert (boaster.claimed_chance, boaster.safe_s, boaster.breaks_promises) == (1, 0, True)
        assert boaster.chance < 0.02
    assert not pick(bench, replicas_for=0.999).replicas.reached


def test_a_week_of_boasting_outweighs_a_good_record_and_a_reformed_host_recovers(bench):
    stay_idle(bench, 2 * WEEK)
    assert (pick(bench).chance, pick(bench).safe_s) == (1, DAY)
    boast_and_fail(bench, 7 * 24)
    assert pick(bench).chance < 0.2
    bench.now += 8 * WEEK
    assert pick(bench).chance < 0.2  # staying away is no reform
    stay_idle(bench, 10 * DAY)
    assert pick(bench).chance > 0.9


def test_every_figure_of_a_host_follows_its_record(bench):
    boast_and_fail(bench, 48)
    boaster = pick(bench, HOUR)
    summary = summary_of(bench.view, "host-1")
    assert (summary.chance_1h, summary.claimed_chance_1h, summary.safe_s) == (boaster.chance, 1, 0)
    assert boaster.checkpoint_s < 600 and boaster.judged_promises > 48
    detail = detail_of(SimpleNamespace(view=bench.view, writer=bench.writer), "host-1")
    assert [(score.promised, score.achieved) for score in detail.scores.survival] == [(1, 0)] * 5
    assert {(horizon.promised, horizon.achieved) for horizon in bench.view.standings.fleet_record()} == {(1, 0)}


def test_a_reconnect_breaks_a_promise_only_if_the_spell_is_new(bench):
    def reconnecting(host, since_s):
        return lambda at_s: boast(at_s, host, run=Run(f"run-{at_s}", at_s), now=Now("idle", since_s or at_s, 1, 4, 9))

    stay_idle(bench, DAY, reconnecting("steady", NOW))
    stay_idle(bench, DAY, reconnecting("rebooting", None))
    assert (record(bench, "steady")[HOUR].factor, record(bench, "rebooting")[HOUR].achieved) == (1, 0)


def test_an_early_failure_is_not_counted_before_a_success_could_be(bench):
    bench.send(boast(NOW))
    bench.now += 60
    bench.send(not_idle(bench.now))
    bench.now = NOW + 4 * HOUR - 1
    tick(bench)
    assert list(record(bench)) == [900, HOUR]
    bench.now += 5
    tick(bench)
    assert list(record(bench)) == [900, HOUR, 4 * HOUR]


def test_one_outage_counts_once_and_is_forgiven(bench):
    stay_idle(bench, WEEK)
    bench.send(status("lost"))
    stay_idle(bench, DAY, lambda at_s: boast(at_s, run=Run("next", 2000)))
    assert record(bench)[8 * HOUR].achieved < 1
    assert pick(bench, 8 * HOUR).chance == 1


@pytest.mark.parametrize("blindness", ["cut off", "restart"])
def test_what_the_collector_could_not_see_is_no_evidence(bench, blindness):
    stay_idle(bench, 2 * DAY)
    for _ in range(4):
        bench.send(status("lost", run=bench.view.presence("host-1").run))  # as a broker does that shuts down
        if blindness == "restart":
            bench.writer.close()
            bench.now += 3 * HOUR
            bench.open()
        else:
            bench.view.staleness = lambda: Staleness("the broker is down", 3 * HOUR)
            bench.now += 3 * HOUR
            tick(bench)
            bench.view.staleness = lambda: None
        run = Run(f"run-{bench.now}", bench.now)
        stay_idle(bench, 9 * HOUR, lambda at_s, run=run: boast(at_s, run=run))
    assert {horizon.achieved for horizon in record(bench).values()} == {1}
    assert record(bench)[8 * HOUR].judged > 4


@pytest.mark.parametrize("bench", [{"message_burst": 3}], indirect=True)
@pytest.mark.parametrize(("last", "achieved"), [(boast, 1), (not_idle, 0)])
def test_a_flood_neither_breaks_a_promise_nor_hides_a_broken_one(bench, last, achieved):
    for _ in range(20):
        bench.now += 600
        bench.send(*[boast(bench.now)] * 4, last(bench.now))
        tick(bench)
    assert bench.refused() == {"too_frequent": 40}
    assert record(bench)[HOUR].achieved == achieved


@unlimited
@pytest.mark.parametrize("ending", ["busy", "will", "silence"])
def test_a_week_that_arrives_in_a_burst_counts(bench, ending):
    for at_s in range(NOW - WEEK, NOW, HOUR):
        run = Run(f"run-{at_s}", at_s)
        bench.send(boast(at_s, run=run, expires_at=at_s + (660 if ending == "silence" else DAY)))
        bench.send(*{"busy": [not_idle(at_s + 300, run=run)], "will": [status("lost", run=run)], "silence": []}[ending])
        bench.send(*(boast(at_s + minute * 60, "honest") for minute in range(10, 70, 10)))
        tick(bench)
    assert pick(bench, count=2).hosts[0].chance > 0.9
    assert [(host.host, host.chance < 0.02) for host in pick(bench, count=2).hosts] == [
        ("honest", False),
        ("host-1", True),
    ]


@pytest.mark.parametrize("bench", [{"fleet": "replay-lab"}], indirect=True)
def test_a_replayed_fleet_is_judged_on_its_own_clock_also_when_played_again(bench):
    def play_a_week():
        for at_s in range(10**9, 10**9 + WEEK, HOUR):
            bench.now += 1
            clock = ReplayClock(at_s + 300, bench.now, HOUR)
            bench.send(boast(at_s, replay=clock), not_idle(at_s + 300, replay=clock))
            tick(bench)
        return record(bench)[HOUR]

    first = play_a_week()
    assert first.factor < 0.02 and first.judged > 60
    bench.ingest.receive("idlecast/v1/replay-lab/host-1/forecast", b"")
    assert play_a_week().judged > 1.5 * first.judged


@unlimited
def test_the_demos_sparse_past_is_not_taken_for_absence(bench):
    idle = Now("idle", NOW - WEEK, 1, 4, 9)
    bench.send(*(boast(at_s, synthetic=True, now=idle) for at_s in range(NOW - WEEK, NOW, 2 * HOUR)))
    tick(bench)
    assert {horizon.achieved for horizon in record(bench).values()} == {1}


def modest(at_s, host="host-1"):
    return sample_forecast(host, at_s, survival=Survival(SURVIVAL_HORIZONS_S, (0.05,) * len(SURVIVAL_HORIZONS_S)))


@unlimited
@pytest.mark.parametrize("is_backdated", [True, False])
def test_one_host_that_claims_little_leaves_the_chances_of_others_alone(bench, is_backdated):
    before = pick(bench, HOUR).chance
    for at_s in range(NOW, NOW + 600 * HOUR, HOUR):
        bench.now = NOW + 600 * HOUR if is_backdated else at_s
        bench.send(replace(modest(at_s, "modest"), expires_at=at_s + DAY))
    bench.ingest.erase("host-1")
    bench.now += DAY
    assert pick(bench, HOUR).chance == before == 0.98
    assert record(bench, "modest")[HOUR].proof == (not is_backdated)


@unlimited
@pytest.mark.parametrize(
    ("claims", "was_seen_before"),
    [({}, False), ({}, True), ({"synthetic": True}, False), ({"clock_offset_s": -WEEK}, False)],
)
def test_promises_that_arrive_after_their_end_earn_no_proof(bench, claims, was_seen_before):
    if was_seen_before:
        bench.send(boast(NOW))
    bench.now += 2 * DAY
    for _ in range(2):  # the second time from the start again, and on into the future
        bench.send(*(boast(at_s, **claims) for at_s in range(NOW + 600, bench.now + HOUR, 600)))
        clear("forecast")(bench)
    proofs = {horizon.horizon_s: horizon.proof for horizon in bench.ingest.auditor.audit.of("host-1").record()}
    assert proofs.pop(DAY) == was_seen_before  # of the one promise that came in time
    assert max(proofs.values()) <= 0.5 * was_seen_before


def test_a_slow_clock_only_slows_the_proof(bench):
    stay_idle(bench, 6 * HOUR, lambda at_s: boast(at_s - 300, "slow"))
    stay_idle(bench, 6 * HOUR)
    slow, right = (bench.ingest.auditor.audit.of(host).horizons[0].tally for host in ("slow", "host-1"))
    assert (slow.kept_ever / slow.achieved) / (right.kept_ever / right.achieved) == pytest.approx(2 / 3, abs=0.02)


@unlimited
def test_a_boaster_cannot_mend_its_record_by_backdating_its_absence(bench):
    boast_and_fail(bench, 48)
    bench.now += WEEK
    bench.send(*(boast(at_s, expires_at=at_s + DAY) for at_s in range(bench.now - WEEK, bench.now, HOUR)))
    assert pick(bench, HOUR).chance < 0.1


def test_a_steady_host_is_published_seldom(bench):
    stay_idle(bench, WEEK)
    sent = []
    for _ in range(24):
        stay_idle(bench, HOUR)
        bench.ingest.standings.publish_next(10, lambda topic, payload: not sent.append(topic))
    assert 3 <= len(sent) <= 6


def test_the_record_lasts_until_the_host_is_forgotten(bench):
    boast_and_fail(bench, 48)
    before = record(bench)
    bench.flush()
    clear("status")(bench)
    bench.restart()
    assert record(bench) == before and pick(bench).chance < 0.1
    [exported] = [line for line in export_records(bench.settings, "host-1") if line["kind"] == "audit"]
    assert exported["record"][1]["achieved"] == 0 < exported["tallies"][1]["promised"]
    bench.flush()
    forget_host(bench.settings, "host-1")
    wait_until(lambda: not record(bench), "the collector to notice")
    bench.restart()
    assert not record(bench) and not list(export_records(bench.settings))


def as_schema_1(bench):
    bench.writer.close()
    with closing(sqlite3.connect(database_path(bench.settings))) as database:
        database.executescript(
            """DROP TABLE audits; DROP TABLE unaudited; PRAGMA user_version = 1;
               DELETE FROM _sqlite_migrations WHERE name = 'add_audit';"""
        )
    bench.open()


def backfill(bench):
    def is_done():
        tick(bench)
        bench.flush()
        with bench.writer.reading() as reader:
            return not reader.unaudited_hosts()

    wait_until(is_done, "the backfill")


@unlimited
@pytest.mark.parametrize(
    ("rest_of_hour", "every_h", "witnesses", "factor"),
    [
        ("busy", 1, 0, 0),
        ("unknown", 1, 0, 0),
        ("idle", 2, 2, 1),
        (None, 1, 0, 1),
        (None, 2, 2, 0),
        (None, 5, 1, None),
    ],
)
def test_promises_from_before_the_audit_are_judged_once_and_prove_nothing(
    bench, rest_of_hour, every_h, witnesses, factor
):
    hours = range(NOW - WEEK, NOW, HOUR)
    bench.send(*(boast(at_s, f"witness-{number}") for number in range(witnesses) for at_s in hours))
    bench.send(*(boast(at_s) for at_s in hours[::every_h]))
    bench.flush()
    for number, at_s in enumerate(hours if rest_of_hour else ()):
        spells = [Spell("idle", at_s, at_s + 300), Spell(rest_of_hour, at_s + 300, at_s + HOUR)]
        bench.send(batch(spells, first=2 * number + 1))
    as_schema_1(bench)
    backfill(bench)
    judged = record(bench).get(HOUR)
    if factor is None:  # one host's word that the collector ran does not make another's silence a failure
        assert judged is None
    else:
        assert (judged.factor, judged.proof) == (pytest.approx(factor, abs=0.02), 0)
    bench.restart()
    assert record(bench).get(HOUR) == judged


@unlimited
@pytest.mark.parametrize("live_since", [lambda bench: boast_and_fail(bench, 24), lambda bench: stay_idle(bench, DAY)])
def test_a_late_backfill_undoes_neither_the_failures_nor_the_proof_seen_since(bench, live_since, monkeypatch):
    bench.send(*map(boast, range(NOW - WEEK, NOW, HOUR)))
    as_schema_1(bench)
    with monkeypatch.context() as patch:
        patch.setattr(bench.ingest.auditor, "_backfill", lambda: None)
        live_since(bench)
    before = bench.ingest.auditor.audit.of("host-1").record()[1]
    backfill(bench)
    after = bench.ingest.auditor.audit.of("host-1").record()[1]
    assert (after.factor, after.proof) == (before.factor, before.proof)


def test_a_late_will_breaks_nothing(bench):
    def after_a_late_will(at_s):
        bench.send(status("online", run=Run("new", 5000)), status("lost", run=RUN))
        return replace(boast(at_s), run=Run("new", 5000))

    stay_idle(bench, DAY, after_a_late_will)
    assert record(bench)[HOUR].achieved == 1
