import pytest

from idlecast.protocol.messages import MAX_RECORDS, Ack, Spell
from idlecast.protocol.outbox import InMemoryRecords, Outbox
from tests.support.messages import RUN


@pytest.fixture
def records():
    listed = InMemoryRecords([Spell("idle", start, start + 1) for start in range(300)])
    listed.released = 300
    return listed


def exchange(outbox, records, upto, now_s=0, **more):
    """The batch that goes out, after which the collector answers `upto`."""
    batch = outbox.next_batch(records, RUN, now_s)
    outbox.handle_ack(
        Ack(host="a", stream=batch.stream, upto=upto, collector_time=0, echo=batch.echo, **more), records, now_s
    )
    return batch.first, len(batch.records)


def test_it_asks_first_then_drains_and_rewinds_on_a_lower_ack(records):
    outbox = Outbox("a")
    sent = [exchange(outbox, records, upto) for upto in (50, 250, 10, 210, 300)]
    assert sent == [(301, 0), (51, MAX_RECORDS), (251, 50), (11, MAX_RECORDS), (211, 90)]
    assert outbox.next_batch(records, RUN, 60) is None and outbox.waiting(records) == 0


def test_an_unanswered_batch_is_resent_ever_more_seldom(records):
    outbox = Outbox("a")
    times_s = [now_s for now_s in range(3600) if outbox.next_batch(records, RUN, now_s)]
    assert times_s[1] <= 6 and 10 < len(times_s) < 30 and outbox.unanswered_since_s == 0


@pytest.mark.parametrize("answer", [{"upto": 50}, {"upto": 60, "clone": True}])
def test_a_refusal_is_not_answered_at_once(records, answer):
    outbox = Outbox("a")
    exchange(outbox, records, 50)
    exchange(outbox, records, **answer)
    assert outbox.next_batch(records, RUN, 1) is None and outbox.next_batch(records, RUN, 20)


def test_an_ack_beyond_the_last_record_starts_a_new_stream(records):
    outbox, stream = Outbox("a"), records.stream()
    exchange(outbox, records, 301)
    assert records.stream() != stream
    assert [exchange(outbox, records, 0), exchange(outbox, records, 200)] == [(301, 0), (1, MAX_RECORDS)]
