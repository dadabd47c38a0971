"""What a stranger or one host sends costs the others nothing, and a real fault is still mended."""

import threading

import psutil
import pytest
from msgspec.structs import replace

from idlecast.collector.broker import embedded, nats_config
from idlecast.collector.broker.embedded import EmbeddedBroker, read_state
from idlecast.collector.broker.enrolment import enroll
from idlecast.collector.broker.message_store import STORE_FOLDER, size_bytes
from idlecast.collector.broker.nats_config import Listener
from idlecast.collector.broker.self_check import passes_self_check
from idlecast.collector.limits import FloodGuard
from idlecast.collector.service import Collector
from idlecast.collector.settings import CollectorSettings
from idlecast.protocol.access import Access
from idlecast.protocol.messages import MAX_BYTES, encode
from tests.collector.support import topic_of
from tests.support.access_rules import refusal
from tests.support.brokers import connected
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until

TOPIC = "idlecast/v1/default/a/history"
ALARMING_TEXTS = (
    "no space left on device",
    "critical write error, will be DISABLED",
    "[ERR] Failed to reload",
    "a\n[1] 2026/01/01 00:00:00.0 [ERR] JetStream out of resources, will be DISABLED",
)


@pytest.fixture
def secure(tmp_path):
    with EmbeddedBroker(tmp_path, Listener(require_login=True)) as broker:
        yield broker


def stream_state(broker, name):
    control = embedded.Control(broker._run.control_port(), give_up=lambda: False)
    wait_until(control.limit_streams)
    return control._request(nats_config.STORE_USER, f"$JS.API.STREAM.INFO.{name}")["state"]


def test_nothing_that_clients_put_in_the_log_restarts_the_broker(secure):
    pid = secure.pid
    host = enroll(secure.folder, "host", "default")
    for text in ALARMING_TEXTS:
        assert "refused the login" in refusal(replace(host.access, username=text))
    with connected(host.access, session="[ERR]_Failed_to_reload") as client:
        assert client.deliver("[ERR]_Failed_to_reload", b"", timeout_s=60)
    wait_until(lambda: b"Publish Violation" in secure._run._log_tail)
    assert b"no space left" in secure._run._log_tail
    enroll(secure.folder, "host", "default")  # the supervisor has gone round since
    assert (secure.pid, secure.problem, list(secure.folder.glob("*.corrupt-*"))) == (pid, None, [])


def test_a_reload_that_failed_does_not_pass_for_done(secure, monkeypatch):
    """The running broker refuses a change of its name, so only a restart brings the new login into force."""
    write = embedded.nats_config
    monkeypatch.setattr(embedded, "nats_config", lambda *given: write(*given).replace(b'"idlecast",', b'"other",'))
    before = read_state(secure.folder)
    assert "refused the login" in refusal(replace(secure.access, username="[INF] Reloaded server configuration"))
    host = enroll(secure.folder, "host", "default")
    assert not before.process(secure.folder)
    with connected(host.access) as client:
        assert client.deliver(f"idlecast/v1/default/{host.host}/status", b"{}", timeout_s=60)


def test_the_control_logins_are_of_no_use_over_mqtt(nats):
    for user in (nats_config.SYSTEM_USER, nats_config.STORE_USER):
        assert refusal(Access(nats.access.url, user, nats_config.CONTROL_PASSWORD))


def test_a_write_error_that_has_passed_is_mended_by_a_restart(nats):
    pid = nats.pid
    with connected(nats.access, TOPIC) as client:
        psutil.Process(pid).rlimit(psutil.RLIMIT_FSIZE, (4096, psutil.RLIM_INFINITY))
        client.publish("idlecast/v1/default/a/status", bytes(8192), retain=True, qos=0)
        wait_until(lambda: nats.pid != pid and nats.problem is None, timeout_s=15)
    assert passes_self_check(nats.access, 60, threading.Event())
    assert not list(nats.folder.glob("*.corrupt-*"))


def test_the_largest_message_passes_and_a_larger_one_ends_only_its_senders_connection(nats):
    longest_topic = f"idlecast/v1/{'f' * 64}/{'h' * 64}/forecast"
    with connected(nats.access, longest_topic) as reader, connected(nats.access) as sender:
        sender.publish(longest_topic, bytes(10**6), retain=True)
        wait_until(lambda: (sender.connects == 2 and sender.ready.is_set()) or reader.received)
        assert sender.deliver(longest_topic, bytes(MAX_BYTES), retain=True, timeout_s=60)
        assert [len(message.payload) for message in wait_until(lambda: reader.received)] == [MAX_BYTES]
        assert reader.connects == 1


def test_what_a_login_may_not_write_is_not_stored(secure):
    host = enroll(secure.folder, "host", "default")
    with connected(secure.access, TOPIC, session="away"):
        pass
    with connected(host.access) as sender:
        for number in range(20):
            assert sender.deliver((TOPIC, f"elsewhere/{number}")[number % 2], bytes(MAX_BYTES), retain=True)
    assert size_bytes(secure.folder / STORE_FOLDER) < MAX_BYTES


def test_a_queue_that_nobody_reads_drops_only_the_flooded_topics_oldest(tmp_path, monkeypatch):
    monkeypatch.setitem(nats_config.STREAM_LIMITS["$MQTT_msgs"], "max_msgs_per_subject", 5)
    other = "idlecast/v1/default/b/history"
    with EmbeddedBroker(tmp_path, Listener()) as broker:
        with connected(broker.access, "idlecast/v1/default/+/history", session="away"):
            pass
        with connected(broker.access) as sender:
            for topic, payload in [(other, b"first"), *((TOPIC, b"%d" % number) for number in range(50))]:
                assert sender.deliver(topic, payload, timeout_s=60)
        wait_until(lambda: stream_state(broker, "$MQTT_msgs")["messages"] == 6)
        with connected(broker.access, "idlecast/v1/default/+/history", session="away") as reader:
            wait_until(lambda: len(reader.received) == 6)
    assert [message.payload for message in reader.received] == [b"first", b"45", b"46", b"47", b"48", b"49"]


def test_a_session_from_an_older_release_is_held_to_the_new_window(tmp_path, monkeypatch):
    """Else NATS would skip what lies between the two windows, and send it only 30 s later."""
    with monkeypatch.context() as patch:
        patch.setattr(nats_config, "MAX_UNACKNOWLEDGED", 4096)
        with EmbeddedBroker(tmp_path, Listener()) as broker:
            with connected(broker.access, "idlecast/v1/default/+/history", session="old"):
                pass
            with connected(broker.access) as sender:
                sent = [sender.publish(f"idlecast/v1/default/h{number}/history", b"1") for number in range(1500)]
                sent[-1].wait_for_publish(60)
    with (
        EmbeddedBroker(tmp_path, Listener()) as broker,
        connected(broker.access, "idlecast/v1/default/+/history", session="old") as reader,
    ):
        wait_until(lambda: len(reader.received) == 1500, lambda: len(reader.received), timeout_s=15)
    assert not any(message.dup for message in reader.received)


def test_a_flooding_host_is_shut_out_for_a_while_and_no_other(secure):
    host, other = (enroll(secure.folder, "host", "default") for _ in range(2))
    settings = CollectorSettings(data_dir=secure.folder, http_port=0, message_burst=5)
    with (
        Collector(settings, secure.access, secure) as collector,
        connected(host.access) as flooder,
        connected(other.access) as spared,
    ):
        wait_until(collector.core.connection.ready.is_set)
        for _ in range(8):
            flooder.publish(f"idlecast/v1/default/{host.host}/history", bytes(MAX_BYTES), qos=0)
        wait_until(lambda: "refused the login" in (flooder.problem or ""))
        assert not any(secure.suspend(name) for name in (host.host, "collector", "nobody"))
        forecast = sample_forecast(other.host)
        assert spared.deliver(topic_of(forecast), encode(forecast), timeout_s=60)
        wait_until(lambda: other.host in collector.core.view.rows)
        secure._suspended_until[host.host] -= embedded.SUSPENSION_S
        wait_until(flooder.ready.is_set)
        assert spared.connects == collector.core.connection.connects == 1


def test_the_guard_suspends_a_flood_of_any_size_but_no_host_that_keeps_to_the_rate_limit(tmp_path):
    suspended = set()
    guard = FloodGuard(CollectorSettings(data_dir=tmp_path), suspended.add)
    for host, messages in {
        "large": [("status", MAX_BYTES)] * 301,
        "small": [("history", 0)] * 5000,
        "honest": [("history", 30_000), ("forecast", 3000), ("ack", MAX_BYTES)] * 300,
    }.items():
        for leaf, payload_bytes in messages:
            guard.count(f"idlecast/v1/default/{host}/{leaf}", payload_bytes, 1000)
            guard.count(f"idlecast/v1/replay-lab/replayed/{leaf}", payload_bytes, 1000)
    assert suspended == {"large", "small"}
