"""The rights that both the embedded broker and the shipped Mosquitto configuration must enforce."""

from contextlib import ExitStack, closing, contextmanager

from idlecast.protocol.connection import Connection
from idlecast.protocol.topics import STANDING
from tests.support.brokers import connected
from tests.support.waiting import wait_until

BASE = "idlecast/v1/default"


def refusal(access):
    with closing(Connection(access)) as connection:
        connection.start()
        wait_until(lambda: connection.problem or connection.ready.is_set())
        assert connection.connects == 0
        return connection.problem


@contextmanager
def _eavesdropper(access, topic):
    """NATS refuses a forbidden subscription; Mosquitto grants it and delivers nothing."""
    heard = []
    with closing(Connection(access, subscriptions=[(topic, 1)], on_message=heard.append)) as connection:
        connection.start()
        wait_until(lambda: connection.problem or connection.ready.is_set())
        yield heard


def assert_rules_hold(collector, host, other, coordinator):
    own, others = f"{BASE}/{host.username}", f"{BASE}/{other.username}"
    readable = ("forecast", "status", STANDING)
    with ExitStack() as stack:
        hub = stack.enter_context(connected(collector, f"{BASE}/+/+"))
        agent = stack.enter_context(connected(host, f"{own}/ack"))
        reader = stack.enter_context(connected(coordinator, *(f"{BASE}/+/{leaf}" for leaf in readable)))
        forbidden_reads = [(host, f"{others}/ack"), (host, f"{BASE}/+/forecast"), (coordinator, f"{BASE}/+/history")]
        overheard = [stack.enter_context(_eavesdropper(*read)) for read in forbidden_reads]

        for topic in (
            f"{others}/forecast",
            f"{own}/ack",
            f"{own}/{STANDING}",
            f"idlecast/v1/second/{host.username}/forecast",
        ):
            agent.deliver(topic, b"forged", retain=True, timeout_s=1)
        for name in (host.username, coordinator.username):
            reader.deliver(f"{BASE}/{name}/forecast", b"forged", retain=True, timeout_s=1)
        reader.deliver(f"{own}/{STANDING}", b"forged", retain=True, timeout_s=1)
        hub.publish(f"{own}/{STANDING}", b"true")
        hub.publish(f"{others}/ack", b"true")
        hub.publish(f"{own}/ack", b"true")
        for leaf in ("history", "status", "forecast"):
            agent.publish(f"{own}/{leaf}", b"true")

        wait_until(lambda: len(hub.received) >= 5 and len(reader.received) >= 3 and agent.received)
        assert {message.payload for client in (hub, agent, reader) for message in client.received} == {b"true"}
        assert overheard == [[], [], []]
