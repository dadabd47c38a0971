import random
import socket
from contextlib import closing

from paho.mqtt.client import Client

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


def test_the_network_thread_sleeps_long_but_wakes_in_time_for_a_ping(mosquitto, monkeypatch):
    waits_s = []
    loop_forever = Client.loop_forever

    def noting_the_wait(client, timeout=1.0, retry_first_connection=False):
        waits_s.append(timeout)
        return loop_forever(client, timeout, retry_first_connection)

    monkeypatch.setattr(Client, "loop_forever", noting_the_wait)
    with connected(mosquitto.access, keepalive_s=3600) as connection:
        assert connection.deliver("idlecast/v1/t", b"not held up by the wait", timeout_s=60)
    assert 1 < max(waits_s) <= 3600 / 4


def test_an_idle_connection_outlives_the_brokers_patience(nats):
    with connected(nats.access, keepalive_s=2) as connection:
        answers = []
        connection._client.on_log = lambda _, __, ___, line: "PINGRESP" in line and answers.append(line)
        wait_until(lambda: len(answers) >= 2 or connection.connects > 1)
        assert connection.connects == 1
