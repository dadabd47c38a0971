"""The collector's check of its own path, and the roll call that follows each break."""

import json
from types import SimpleNamespace

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from idlecast.collector.broker import embedded
from idlecast.collector.broker.nats_config import Listener, nats_config
from idlecast.collector.core import Core
from idlecast.collector.settings import CollectorSettings
from idlecast.fleet.listing import summary_of
from tests.collector.support import publisher, serving, status
from tests.support.brokers import Mosquitto
from tests.support.messages import sample_forecast
from tests.support.waiting import free_port, wait_until


def test_a_broker_that_answers_but_delivers_nothing_fails_health_and_is_restarted(tmp_path):
    (tmp_path / "acl").write_text("topic write #\n")  # it takes every message and every ping
    port, causes = free_port(), []
    config = f"listener {port} 127.0.0.1\nallow_anonymous true\nacl_file {tmp_path / 'acl'}\n"
    supervisor = SimpleNamespace(problem=None, restart=causes.append, suspend=None)
    with (
        Mosquitto(tmp_path, config, port) as broker,
        Core(CollectorSettings(data_dir=tmp_path, keepalive_s=2), broker.access, supervisor) as core,
    ):
        wait_until(lambda: "do not come back" in (core.broker_problem() or ""))
        wait_until(lambda: causes and core.connection.connects > 1)
    assert "delivers nothing" in causes[0]


def test_a_withdrawn_host_is_offered_again_with_its_next_forecast(tmp_path, broker):
    with publisher(broker.access) as hosts:
        hosts.send(sample_forecast())
        with serving(tmp_path, broker.access, keepalive_s=2) as collector:

            def condition():
                summary = summary_of(collector.core.view, "host-1")
                return summary and summary.condition

            wait_until(lambda: condition() == "expired" and len(hosts.acks()) >= 2)  # asked again once withdrawn
            hosts.send(sample_forecast())
            wait_until(lambda: condition() == "idle")


def test_what_nats_delivers_again_after_a_crash_does_not_revive_a_dead_host(tmp_path, monkeypatch):
    """One host's will is among the unacknowledged messages. The other's was forgotten."""

    def impatient(*arguments):
        config = json.loads(nats_config(*arguments))
        config["mqtt"]["ack_wait"] = "4s"  # 30 s otherwise
        return json.dumps(config).encode()

    monkeypatch.setattr(embedded, "nats_config", impatient)
    (tmp_path / "collector-default.session").write_text("secret")
    with embedded.EmbeddedBroker(tmp_path, Listener()) as broker, publisher(broker.access) as hosts:
        crashing, unacknowledged = Client(CallbackAPIVersion.VERSION2, "secret", False, manual_ack=True), []
        crashing.on_message = lambda *call: unacknowledged.append(call[2])
        crashing.on_subscribe = lambda *_: unacknowledged.append("subscribed")
        crashing.username_pw_set(broker.access.username, broker.access.password)
        crashing.connect("127.0.0.1", broker.listener.port)
        crashing.subscribe("idlecast/v1/default/+/+", 1)
        wait_until(lambda: crashing.loop(0.05) or unacknowledged)
        hosts.send(*(message for host in "ab" for message in (status("online", host), sample_forecast(host))))
        hosts.send(status("lost", "a"))
        wait_until(lambda: crashing.loop(0.05) or len(unacknowledged) == 6)
        crashing.socket().close()
        with serving(tmp_path, broker.access, keepalive_s=2) as collector:
            core = collector.core
            wait_until(lambda: len(core.view) == 2 and core.view.staleness() is None)
            with core.events.watch() as events:
                wait_until(lambda: core.ingest.accepted["status"] >= 5 and core.ingest.accepted["forecast"] >= 5)
                assert not any(event.on_offer for event in events.waiting())
            assert [summary_of(core.view, host).condition for host in "ab"] == ["lost", "expired"]
