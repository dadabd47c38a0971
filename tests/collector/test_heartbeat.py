"""The collector's check of its own path, and the roll call that follows each break."""

from types import SimpleNamespace

from idlecast.collector.core import Core
from idlecast.collector.settings import CollectorSettings
from idlecast.fleet.listing import summary_of
from tests.collector.support import publisher, serving
from tests.support.brokers import Mosquitto
from tests.support.messages import sample_forecast
from tests.support.waiting import free_port, wait_until


def test_a_broker_that_answers_but_delivers_nothing_fails_health_and_is_restarted(tmp_path):
    (tmp_path / "acl").write_text("topic write #\n")  # it takes every message and every ping
    port, causes = free_port(), []
    config = f"listener {port} 127.0.0.1\nallow_anonymous true\nacl_file {tmp_path / 'acl'}\n"
    supervisor = SimpleNamespace(problem=None, restart=causes.append)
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
