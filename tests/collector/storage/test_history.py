"""Records are stored once, and acknowledged only when they are."""

import random

from idlecast.collector.storage.export_and_erasure import export_records
from idlecast.protocol.messages import Hour, Spell
from tests.collector.support import NOW, batch, spells, status, stored_spells
from tests.support.messages import sample_forecast


def test_repeated_and_reordered_batches_leave_each_record_once(bench):
    records, chooser, upto = spells(300), random.Random(1), 0
    while upto < len(records):
        first = max(upto + chooser.randint(-20, 5), 1)
        sent = batch(records[first - 1 : first + 39], first)
        ack = bench.answer(sent)
        assert ack.upto == (upto if first > upto + 1 else max(upto, first + len(sent.records) - 1))
        assert (ack.stream, ack.echo, ack.collector_time) == ("s1", sent.echo, NOW)
        upto = ack.upto
        assert stored_spells(bench.settings) == records[:upto]
    assert bench.writer.records == len(records)


def test_a_gap_is_answered_with_the_lower_number_unless_the_host_no_longer_holds_it(bench):
    records = spells(30)
    assert bench.answer(batch(records[:10])).upto == 10
    assert bench.answer(batch(records[20:], 21)).upto == 10
    assert bench.answer(batch([], 21, oldest=15)).upto == 14
    assert bench.answer(batch(records[20:], 21, oldest=21)).upto == 30
    bench.restart()
    assert bench.answer(batch([], 31)).upto == 30
    assert bench.answer(batch([], 31, stream="other")).upto == 0


def test_a_new_stream_replaces_what_it_overlaps(bench):
    start = NOW - 86400
    hour = Hour(start, 0, 3600, 0.5, 1, 1800, None)
    bench.send(batch([*spells(6, start, 100), hour]))
    wide, later = Spell("off", start + 150, start + 400), Hour(start, 0, 3600, 1, 1, 3600, 2.5)
    assert bench.answer(batch([Spell("idle", start + 160, start + 170), wide, later], stream="s2")).upto == 3
    assert stored_spells(bench.settings) == [*spells(1, start, 100), wide, *spells(2, start + 400, 100)]
    assert [r["mean_load"] for r in export_records(bench.settings, None) if r["kind"] == "hour"] == [2.5]


def test_each_connected_host_is_asked_once_after_a_start(bench):
    bench.send(status("online", "a"), sample_forecast("a", NOW), status("lost", "gone"), retained=True)
    bench.send(sample_forecast("b", NOW), sample_forecast("told", NOW), batch(host="told"))
    assert [(ack.host, ack.stream, ack.upto) for ack in bench.ingest.next_requests(1)] == [("a", None, 0)]
    bench.send(sample_forecast("a", NOW))
    assert [ack.host for ack in bench.ingest.next_requests(100)] == ["b"]
    bench.restart()
    assert bench.ingest.next_requests(100) == []
    bench.send(sample_forecast("a", NOW))
    assert [ack.host for ack in bench.ingest.next_requests(100)] == ["a"]
