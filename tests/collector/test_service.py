"""The whole collector behind a real broker."""

import socket
import time

import httpx
import pytest

from idlecast.collector.service import Collector
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.web.address_file import advertised_url
from idlecast.runtime.errors import Failure
from tests.collector.support import batch, publisher, serving, spells, status, stored_spells
from tests.support.brokers import Mosquitto
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until


def states(collector):
    return {
        host["host"]: (host["state"], host["status"]) for host in collector.http.get("/api/v1/hosts").json()["hosts"]
    }


def test_a_host_is_listed_and_its_history_acknowledged_despite_bad_messages(broker, tmp_path):
    records = spells(5, int(time.time()) - 3600)
    with publisher(broker.access) as host:
        host.send(status("online"), sample_forecast())
        with serving(tmp_path, broker.access) as collector:
            assert advertised_url(tmp_path) == collector.url
            wait_until(lambda: states(collector) == {"host-1": ("idle", "online")})
            assert wait_until(host.acks)[0].stream is None
            for payload in (b"\xff\xfe", b"[" * 60000, b"x" * 65537):
                assert host.deliver("idlecast/v1/default/host-1/forecast", payload, timeout_s=60)
            host.send(sent := batch(records))
            ack = wait_until(lambda: [ack for ack in host.acks() if ack.stream])[0]
            assert (ack.upto, ack.echo) == (5, sent.echo)
            assert stored_spells(collector.settings) == records
            assert sum(collector.core.ingest.refusals.counts.values()) == 3
            assert collector.alive()
            assert collector.http.get("/healthz").json()["status"] == "ok"
    assert advertised_url(tmp_path) is None


def test_what_was_published_while_it_was_down_arrives_after_a_restart(broker, tmp_path):
    records = spells(3, int(time.time()) - 3600)
    with publisher(broker.access) as host:
        with serving(tmp_path, broker.access) as collector:
            host.send(sample_forecast())
            wait_until(lambda: states(collector))
        host.send(batch(records), status("lost"))
        with serving(tmp_path, broker.access) as collector:
            wait_until(lambda: states(collector) == {"host-1": ("unknown", "lost")})
            wait_until(lambda: stored_spells(collector.settings) == records)


def test_it_serves_while_the_broker_is_down_and_follows_it_through_a_restart(tmp_path):
    broker = Mosquitto(tmp_path)
    with Collector(CollectorSettings(data_dir=tmp_path, http_port=0), broker.access) as collector:
        collector.http = httpx.Client(base_url=collector.url, trust_env=False, timeout=60)
        health = collector.http.get("/healthz")
        assert (health.status_code, health.json()["broker"], collector.alive()) == (503, "disconnected", True)
        assert collector.http.get("/api/v1/pick?duration=1h").json()["complete"] is False
        for name in ("first", "second"):
            with broker, publisher(broker.access) as host:
                host.send(sample_forecast(name))
                wait_until(lambda name=name: name in states(collector))


def test_a_taken_port_or_folder_is_one_clear_line(tmp_path):
    access = Mosquitto(tmp_path).access
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = CollectorSettings(data_dir=tmp_path, http_port=taken.getsockname()[1])
        with pytest.raises(Failure, match=r"is taken.*--http-port"), Collector(settings, access):
            pass
    with Collector(settings, access), pytest.raises(Failure, match="another collector"), Collector(settings, access):
        pass


@pytest.mark.parametrize("wrong", [{"http_port": 70000}, {"retention_days": 0}, {"http_host": ""}, {"fleet": "a/#"}])
def test_a_wrong_setting_is_named(tmp_path, wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        CollectorSettings(data_dir=tmp_path, **wrong)
