import random
import socket
from contextlib import closing

from idlecast.protocol.connection import Connection
from tests.support.brokers import Mosquitto, connected
from tests.support.waiting import wait_until


def test_an_exception_in_a_callback_does_not_end_the_connection(broker, caplog):
    seen = []

    def on_message(message):
        seen.append(1 / int(message.payload))

    with closing(Connection(broker.access, subscriptions=[("idlecast/v1/t", 1)], on_message=on_message)) as connection:
        connection.start_or_fail(60)
        for payload in (b"0", b"1"):
            connection.publish("idlecast/v1/t", payload)
        wait_until(lambda: seen)
    assert "ZeroDivisionError" in caplog.text and connection.connects == 1


def test_it_queues_nothing_while_down_and_subscribes_again(tmp_path):
    with Mosquitto(tmp_path) as broker, connected(broker.access, "t") as connection:
        broker.kill()
        wait_until(lambda: connection.problem)
        assert connection.publish("t", b"stale", retain=True) is None
        broker.start()
        wait_until(lambda: connection.publish("t", b"fresh"))
        wait_until(lambda: connection.received)
        assert [message.payload for message in connection.received] == [b"fresh"]


def test_a_broker_that_accepts_and_then_drops_is_not_hammered(mosquitto, monkeypatch):
    connection = Connection(mosquitto.access, on_ready=lambda: connection._client.socket().shutdown(socket.SHUT_RDWR))
    waits_s = []

    def wait(seconds):
        waits_s.append(seconds)
        if sum(waits_s) > 20:
            connection._closing.set()

    monkeypatch.setattr(random, "uniform", min)  # the shortest waits that the jitter allows
    monkeypatch.setattr(connection._closing, "wait", wait)
    connection.start()
    wait_until(lambda: sum(waits_s) > 20 or connection.connects > 10)
    connection.close()
    assert 3 <= connection.connects <= 10
