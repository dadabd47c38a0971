"""What is refused, and what must never be."""

import json

import pytest
from msgspec.structs import replace

from idlecast.collector.storage import store
from idlecast.collector.storage.export_and_erasure import export_records
from idlecast.models.history import DAY
from idlecast.protocol.messages import MAX_RECORDS, ReplayClock, Run, Spell, encode
from tests.collector.support import NOW, batch, spells, status, stored_spells, topic_of
from tests.support.messages import sample_forecast

GOOD = sample_forecast(issued_at=NOW)


def changed(**fields):
    return json.dumps(json.loads(encode(GOOD)) | fields).encode()


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (changed(padding="x" * 70000), "oversized"),
        (b"[" * 30000 + b"]" * 30000, "nested"),
        (changed(safe_s=float("nan")), "malformed"),
        (changed(safe_s=-1), "invalid"),
        (changed(version=2), "version"),
        (changed(host="host-2"), "wrong_host"),
        (encode(replace(GOOD, replay=ReplayClock(0, 0, 1))), "wrong_fleet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_counted_logged_once_and_changes_nothing(bench, caplog, payload, reason):
    for _ in range(3):
        bench.ingest.receive(topic_of(GOOD), payload)
    assert (bench.refused(), len(bench.view), len(caplog.records)) == ({reason: 3}, 0, 1)
    bench.send(GOOD)
    assert bench.condition() == "idle"


def test_a_strange_topic_cannot_write_lines_into_the_log(bench, caplog):
    bench.ingest.receive("idlecast/v1/default/A\n\x1b[2J/status", b"{}")
    assert bench.refused() == {"topic": 1}
    assert caplog.records[0].getMessage().isprintable()


def test_unknown_fields_are_accepted_but_not_stored(bench):
    bench.ingest.receive(topic_of(GOOD), changed(later="x" * 50000))
    bench.flush()
    assert bench.condition() == "idle"
    assert len(json.dumps(list(export_records(bench.settings, None)))) < 4000


def test_a_flood_takes_only_its_own_host_off_offer_and_only_while_it_lasts(bench):
    bench.send(*[GOOD] * 400, replace(GOOD, host="calm"))
    assert bench.refused() == {"too_frequent": 100}
    assert (bench.condition(), bench.condition("calm")) == ("expired", "idle")
    assert bench.answer(batch(spells(2))).upto == 2
    bench.now += 2
    bench.send(GOOD)
    assert bench.condition() == "idle"


def test_a_month_of_backlog_and_a_restless_host_get_through(bench):
    records = spells(60 * MAX_RECORDS, NOW - 30 * DAY)
    bench.send(*(batch(records[i : i + MAX_RECORDS], i + 1) for i in range(0, len(records), MAX_RECORDS)))
    for _ in range(400):
        bench.now += 30
        bench.send(sample_forecast(issued_at=bench.now), batch())
    assert bench.answer(batch()).upto == len(records)
    assert bench.refused() == {}


@pytest.mark.parametrize("bench", [{"max_hosts": 2}], indirect=True)
def test_a_full_fleet_takes_no_new_host(bench):
    bench.send(*(replace(GOOD, host=host) for host in "abca"), batch(spells(1), host="d"))
    assert (bench.refused(), sorted(bench.view.rows)) == ({"too_many_hosts": 2}, ["a", "b"])


@pytest.mark.parametrize("bench", [{"retention_days": 10}], indirect=True)
def test_retention_ends_old_records_and_then_the_host(bench):
    old, long, far = (Spell("idle", NOW + a * DAY, NOW + b * DAY) for a, b in ((-30, -20), (-20, -1), (50, 51)))
    bench.answer(batch([old, long, far]))
    bench.send(GOOD)
    bench.now += DAY
    bench.flush()
    assert (stored_spells(bench.settings), bench.condition()) == ([long], "expired")
    bench.now += 10 * DAY
    bench.flush()
    assert (list(export_records(bench.settings, None)), bench.condition()) == ([], None)


@pytest.mark.parametrize("bench", [{"retention_days": 1}], indirect=True)
def test_a_host_cannot_fill_the_disk_with_tiny_spells(bench):
    records = spells(150 * MAX_RECORDS, NOW - 40000, 1)
    bench.send(*(batch(records[i : i + MAX_RECORDS], i + 1) for i in range(0, len(records), MAX_RECORDS)))
    bench.flush()
    kept = stored_spells(bench.settings)
    assert kept == records[-len(kept) :]
    assert store.MAX_SPELLS_A_DAY <= len(kept) < 2 * store.MAX_SPELLS_A_DAY


@pytest.mark.parametrize("bench", [{"fleet": "replay-lab"}], indirect=True)
def test_a_replayed_fleet_lives_by_its_own_clock(bench):
    then = NOW - 3000 * DAY
    records = spells(4, then - DAY)
    bench.send(batch(records), *[sample_forecast(issued_at=then, replay=ReplayClock(then, NOW, 600))] * 400)
    bench.restart()
    bench.now += 1
    assert (bench.condition(), bench.view.now_s()) == ("idle", then + 600)
    bench.now += DAY
    bench.flush()
    assert (bench.condition(), stored_spells(bench.settings)) == ("expired", records)


A, B = Run("a", 1000), Run("b", 2000)


def forecasts_of(bench, *runs):
    for run in runs:
        bench.now += 100
        bench.send(sample_forecast(issued_at=bench.now, run=run))


def test_two_runs_that_alternate_are_a_clone_until_one_falls_silent(bench):
    forecasts_of(bench, A, B, A, B, A)
    assert bench.condition() == "clone"
    assert [ack.clone for ack in bench.ingest.next_requests(9)] == [True]
    ack = bench.answer(batch(spells(2), run=A))
    assert (ack.clone, ack.upto, stored_spells(bench.settings)) == (True, 0, [])
    forecasts_of(bench, *[A] * 10)
    ack = bench.answer(batch(spells(2), run=A))
    assert (ack.clone, ack.upto, bench.condition()) == (False, 2, "idle")


def test_questions_expose_a_clone_without_waiting_for_forecasts(bench):
    bench.send(status("online", run=B), batch(run=A), batch(run=B))
    for _ in range(10):
        for _ in bench.ingest.next_requests(9):
            bench.send(batch(run=B), batch(run=A))
    assert bench.condition() == "clone"
    assert bench.ingest.next_requests(9) == []


def test_restarts_late_messages_and_repeats_are_no_clone(bench):
    sent = []
    for number in range(1, 12):
        old, new = Run(f"r{number - 1}", number - 1), Run(f"r{number}", number)
        sent += [batch(run=new), status("lost", run=old), batch(run=old), sample_forecast(issued_at=NOW, run=new)]
    for message in sent + sent[-8:] * 3:
        bench.send(message)
        assert bench.condition() != "clone"
    assert bench.refused() == {}
