import itertools
from types import SimpleNamespace

from idlecast.collector import read_turns
from idlecast.protocol.connection import Connection
from tests.support.waiting import wait_until


def test_a_query_waits_for_a_backlog_but_no_longer_than_the_last_one_took(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(read_turns, "time", clock)
    backlog = itertools.chain([True] * 3, [False], itertools.repeat(True))
    turns, waits_ms = read_turns.ReadTurns(backlog.__next__), []
    for _ in range(3):
        asked_at = clock.now
        with turns.turn():
            waits_ms.append(round(1000 * (clock.now - asked_at)))
            clock.sleep(0.0995)
    assert waits_ms == [0, 3, 100]


def test_a_connection_knows_of_messages_that_it_has_not_read(nats):
    seen = []

    def receive(message):
        if not seen:  # the second message arrives while this one is being handled
            assert sender.deliver("idlecast/v1/default/a/status", b"second")
            seen.append(wait_until(reader.has_backlog))

    reader = Connection(nats.access, subscriptions=[("idlecast/v1/default/+/status", 0)], on_message=receive)
    sender = Connection(nats.access)
    try:
        for connection in (reader, sender):
            connection.start_or_fail(60)
        sender.publish("idlecast/v1/default/a/status", b"first")
        wait_until(lambda: seen and not reader.has_backlog())
    finally:
        reader.close()
        sender.close()
