"""Subscribers that a broker cuts off, floods, or sends only part of its retained messages."""

import socket
from contextlib import closing

from idlecast.client import Fleet
from idlecast.protocol import connection
from idlecast.protocol.messages import MAX_BYTES, encode
from idlecast.protocol.standing import Standing
from tests.collector.support import publisher, status, topic_of
from tests.support.brokers import Mosquitto, connected
from tests.support.links import Link
from tests.support.messages import sample_forecast
from tests.support.waiting import free_port, wait_until

BASE = "idlecast/v1/default/host-1"


def test_a_subscriber_that_is_cut_off_twice_resumes_without_the_retained_messages(nats, monkeypatch):
    monkeypatch.setattr(connection.Connection, "_answered", lambda *_: None)  # the end of them never comes
    with connected(nats.access) as sender, connected(nats.access, f"{BASE}/+", many_retained=True) as subscriber:
        sender.deliver(f"{BASE}/old", b"old", retain=True, timeout_s=60)
        for connects in (1, 2):
            assert not subscriber.resumed
            subscriber._client.socket().shutdown(socket.SHUT_RDWR)
            wait_until(lambda connects=connects: subscriber.connects > connects and subscriber.ready.is_set())
        subscriber.received.clear()
        sender.deliver(f"{BASE}/new", b"new", timeout_s=60)
        wait_until(lambda: b"new" in [message.payload for message in subscriber.received])
        assert subscriber.resumed and not any(message.retain for message in subscriber.received)


def test_a_session_that_never_got_its_subscription_is_not_deaf_for_ever(mosquitto, monkeypatch):
    monkeypatch.setattr(connection, "FIRST_SILENCE_S", 0.2)
    with connected(mosquitto.access, session="secret") as bare:
        bare.deliver(f"{BASE}/b", b"kept", retain=True, timeout_s=60)
    with connected(mosquitto.access, f"{BASE}/+", session="secret") as subscriber:
        assert wait_until(lambda: subscriber.received)[0].payload == b"kept"


def test_the_view_is_complete_only_if_every_retained_message_came(tmp_path):
    """Whether Mosquitto's default queue overflows depends on the socket's buffers; the claim must hold either way."""
    port, hosts = free_port(), 1500
    with Mosquitto(tmp_path, f"listener {port} 127.0.0.1\nallow_anonymous true\n", port) as broker:
        with publisher(broker.access) as sender:
            for number in range(hosts):
                forecast = sample_forecast(f"h{number}")
                sender.publish(topic_of(online := status("online", forecast.host)), encode(online), retain=True)
                sender.publish(topic_of(forecast), encode(forecast) + b" " * 8000, retain=True)
            sender.send(status("stopped", "last"))
        with closing(Fleet(broker.access.url).connect()) as fleet:
            placement = fleet.pick("1h")
    assert placement.eligible >= 0.99 * hosts or not placement.complete


def test_a_burst_of_messages_of_every_size_arrives_whole_and_in_order(broker):
    sizes = [*range(0, 140, 3), *range(16320, 16390, 7), MAX_BYTES] * 5
    payloads = [bytes([number % 251]) * size for number, size in enumerate(sizes)]
    with connected(broker.access) as sender, connected(broker.access, f"{BASE}/+") as subscriber:
        for payload in payloads:
            sender.publish(f"{BASE}/history", payload)
        wait_until(lambda: len(subscriber.received) >= len(payloads))
    assert [(m.topic, m.payload) for m in subscriber.received] == [(f"{BASE}/history", p) for p in payloads]


def test_after_any_number_of_breaks_a_fleet_reads_what_changed_meanwhile(broker):
    standing = "idlecast/v1/default/h0/collector/standing"
    with Link(broker.access.url) as link, publisher(broker.access) as hosts:
        hosts.send(status("online", "h0"), *(sample_forecast(f"h{number}") for number in range(4)))
        hosts.deliver(standing, encode(Standing(host="h0", held=True)), retain=True, timeout_s=60)
        with Fleet(link.url) as fleet:
            assert fleet.pick("1m").eligible == 3
            for cleared, left in [
                ("h1/forecast", "h0 h2 h3"),
                ("h0/collector/standing", "h0 h2 h3"),
                ("h2/forecast", "h0 h3"),
            ]:
                link.stall()
                fleet._connection._client.socket().shutdown(socket.SHUT_RDWR)
                wait_until(lambda: fleet.stale_reason)
                hosts.deliver(f"idlecast/v1/default/{cleared}", b"", retain=True, timeout_s=60)
                link.resume()
                wait_until(lambda: "still there" in fleet.stale_reason)
                hosts.send(*map(sample_forecast, left.split()))
                wait_until(lambda: fleet.complete)
                held = ["h0"] if cleared == "h1/forecast" else []
                assert sorted(held + [pick.host for pick in fleet.pick("1m").hosts]) == left.split()
