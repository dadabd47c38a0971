"""Planned jobs, batches and events, the same from the command, the API and the client, on the embedded broker."""

import json
from dataclasses import asdict
from datetime import timedelta

import httpx
import pytest

from idlecast.client import Fleet
from idlecast.collector.broker.enrolment import enroll, revoke
from idlecast.models.forecast import Now
from tests.collector.support import guarded, publisher, serving
from tests.support.messages import sample_forecast
from tests.support.processes import Process, run
from tests.support.waiting import wait_until


def events_in(response):
    return (json.loads(line.removeprefix("data:")) for line in response.iter_lines() if line.startswith("data:"))


@pytest.fixture
def collector(tmp_path, nats):
    with serving(tmp_path, nats.access) as collector, publisher(nats.access) as hosts:
        wait_until(lambda: collector.http.get("/api/v1/pick?duration=1h").json()["complete"])
        busy = {"now": Now("busy", 0, 90, 4, None), "survival": None}
        hosts.send(sample_forecast("idle"), sample_forecast("busy", mean_life_s=90000, **busy))
        wait_until(lambda: len(collector.core.view) == 2)
        yield collector


def test_every_source_plans_alike(collector, nats):
    with Fleet(nats.access.url) as fleet:
        assert [pick.host for pick in fleet.pick("4h", start=timedelta(hours=6)).hosts] == ["busy", "idle"]
        for name, value in (("deadline", "5h"), ("start", "6h"), ("start", "best")):
            expected = {pick.host: pick.chance for pick in fleet.pick("4h", exclude="idle", **{name: value}).hosts}
            for source in (["--collector", collector.url], ["--broker", nats.access.url]):
                said = run("pick", "--duration", "4h", f"--{name}", value, "--exclude", "idle", "--json", *source)
                chances = {pick["host"]: pick["chance"] for pick in json.loads(said.stdout)["hosts"]}
                assert list(chances) == ["busy"] and chances == pytest.approx(expected, abs=0.02)
    there = ["--duration", "4h", "--collector", collector.url]
    assert "from their best start" in run("pick", "--start", "best", *there).stdout
    assert "in the past" in run("pick", "--start", "2020-01-01T00:00", *there, status=2).stderr


def test_a_batch_over_http_and_in_the_client(collector, nats):
    batch = {"jobs": [{"duration": "4h", "cores": 2, "id": "big"}, "1h", "1h"], "running": {"idle": 1}}
    answer = collector.http.post("/api/v1/assign", json=batch).json()
    assert [(job["id"], job["host"]) for job in answer["jobs"]] == [("big", "idle"), (1, "idle"), (2, None)]
    with Fleet(nats.access.url) as fleet:
        assert [job.host for job in fleet.assign(batch["jobs"], running=batch["running"]).jobs] == [
            "idle",
            "idle",
            None,
        ]
        assert [host.host for host in fleet.hosts()] == ["busy", "idle"]
        assert (fleet.host("busy").state, fleet.host("nobody")) == ("busy", None)
    for content, code, words in [
        (b"[", 400, "send JSON like"),
        (b'{"jobs": [' + b"[" * 100_000, 400, "send JSON like"),
        (b'{"jobs": [{"duration": "1h", "core": 1}]}', 400, "unknown field `core`"),
        (json.dumps({"jobs": ["1h"] * 10_001}).encode(), 400, "at most 10,000"),
        (b" " * (2**24 + 1), 413, "fewer jobs"),
    ]:
        refusal = collector.http.post("/api/v1/assign", content=content)
        assert refusal.status_code == code and words in refusal.json()["error"]


def test_every_reader_hears_that_a_real_host_is_lost(tmp_path):
    with (
        Process("collector", "--mqtt-port", 0, "--http-port", 0, data_dir=tmp_path / "hub") as collector,
        Process("agent", "--broker", collector.broker, data_dir=tmp_path / "agent", script={}) as agent,
        Process("watch", "--json", "--broker", collector.broker) as over_mqtt,
        Process("watch", "--collector", collector.url) as over_http,
        Fleet(collector.broker) as fleet,
    ):
        host = agent.reports().host
        collector.lists(host, state="idle")
        wait_until(lambda: fleet.pick("1m").hosts)
        for command in (over_mqtt, over_http):
            command.says("watching")
        events = fleet.watch(timeout_s=60)
        agent.kill()
        lost = next(event for event in events if event.status == "lost")
        assert (lost.host, lost.was_on_offer, lost.on_offer) == (host, True, False)
        assert json.loads(over_mqtt.says(r'.*"lost".*')[0]).keys() == asdict(lost).keys()
        over_http.says(f"{host} is lost; no longer on offer")
        fleet.close()
        assert all(event.host is None for event in events)  # and so it ends
        collector.stop()
        assert over_http.child.wait(60) == 1 and "Cancel" not in collector.output


def test_a_stream_that_is_resumed_says_that_it_missed_events_and_revoking_ends_it(nats):
    with guarded(nats.folder, nats.access) as collector:
        token = enroll(nats.folder, "coordinator", "default")
        assert collector.http.get("/api/v1/events").status_code == 401
        headers = {"Authorization": f"Bearer {token.http_token}", "Last-Event-ID": "1"}
        with httpx.stream(
            "GET", f"{collector.url}/api/v1/events", headers=headers, trust_env=False, timeout=60
        ) as stream:
            events = events_in(stream)
            assert next(events)["kind"] == "missed" and stream.headers["content-type"].startswith("text/event-stream")
            revoke(nats.folder, token.access.username)
            assert all(event["host"] is None for event in events)
