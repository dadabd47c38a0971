"""Names, tags, holds and records reach every view, on real brokers."""

import json
import time

import pytest
from click.testing import CliRunner

from idlecast.cli.main import cli
from idlecast.client import Failure, Fleet
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.logins import read_logins
from idlecast.collector.broker.nats_config import Listener
from idlecast.collector.roster import read_roster, roster_path
from idlecast.fleet import snapshot
from idlecast.models.history import HOUR, WEEK
from idlecast.protocol.access import Token
from idlecast.protocol.messages import Gpu, Hardware, encode
from tests.collector.support import publisher, serving, status, topic_of
from tests.support.brokers import connected
from tests.support.messages import boast, sample_forecast
from tests.support.waiting import wait_until


@pytest.fixture
def run(tmp_path):
    def run(*words, folder=tmp_path):
        arguments = [*map(str, words), "--data-dir", str(folder)]
        return CliRunner().invoke(cli, arguments, catch_exceptions=False).stdout

    return run


@pytest.fixture
def embedded(tmp_path):
    with EmbeddedBroker(tmp_path, Listener(require_login=True)) as broker:
        yield broker


def offered(fleet, **filters):
    return [pick.name or pick.host for pick in fleet.pick("1h", **filters).hosts]


def with_memory(host, free_gib, **changes):
    hardware = Hardware(64 * 2**30, free_gib * 2**30, "x86_64", "linux", (Gpu("NVIDIA T4", 2),))
    return sample_forecast(host, hardware=hardware, **changes)


def test_a_lab_is_enrolled_at_once_and_filtered_in_every_view(tmp_path, embedded, run):
    revision = read_logins(tmp_path).revision
    lines = run("enroll", "--name", "lab", "--count", 2, "--tag", "Room-1", "--tag", "gpu").splitlines()
    assert read_logins(tmp_path).revision == revision + 1
    lines += run("enroll", "--name", "lab", "--count", 1, "--tag", "room-1").splitlines()
    tokens = {name: Token.parse(token) for name, token in (line.split("\t") for line in lines)}
    assert list(tokens) == ["lab-01", "lab-02", "lab-03"]
    assert run("enroll", "--list").split()[:5] == [tokens["lab-01"].host, "host", "default", "lab-01", "gpu,room-1"]
    coordinator = run("enroll", "--role", "coordinator")

    with serving(tmp_path, embedded.access) as collector, publisher(embedded.access) as hosts:
        for number, token in enumerate(tokens.values(), 1):
            hosts.send(with_memory(token.host, 4 * number, mean_life_s=9000 * number))
        hosts.send(sample_forecast("impostor", mean_life_s=5000, label="lab-01"))
        with Fleet(coordinator) as fleet:
            wait_until(lambda: offered(fleet) == ["lab-03", "lab-02", "lab-01", "impostor"])
            assert offered(fleet, tags=["room-1", "GPU"]) == offered(fleet, tags="gpu") == ["lab-02", "lab-01"]
            assert offered(fleet, min_memory="8G") == offered(fleet, min_memory=2**33) == ["lab-03", "lab-02"]
            assert offered(fleet, tags=["none"]) == []
        filters = ["pick", "--duration", "1h", "--tag", "gpu", "--tag", "room-1", "--min-memory", "8G"]
        for source in ([], ["--join", coordinator]):
            [pick] = json.loads(run(*filters, *source, "--json"))["hosts"]
            assert (pick["name"], pick["tags"], pick["hardware"]["gpus"][0]["count"]) == (
                "lab-02",
                ["gpu", "room-1"],
                2,
            )
        assert {"lab-02", "gpu,room-1", "8G"} <= set(run(*filters).split())
        assert collector.http.get("/api/v1/hosts/LAB-01").json()["host"] == tokens["lab-01"].host
        assert collector.http.get("/api/v1/pick?duration=1h&min_memory=8").status_code == 400

        assert {json.loads(line)["kind"] for line in run("export", "lab-01").splitlines()} >= {"host", "roster"}
        run("revoke", "lab-01")
        run("forget", "lab-01", "--yes")
        wait_until(lambda: tokens["lab-01"].host not in run("enroll", "--list") + run("export", "--collector"))


def test_a_name_must_be_valid_and_free(tmp_path, embedded, run):
    first = Token.parse(run("enroll", "--name", "pc1")).host
    for words, cause in [
        (["enroll", "--name", "PC1"], "taken by host"),
        *((["enroll", f"--name={name}"], "not a host name") for name in ("", "-a", "_a", "a[1]", "é", "a" * 64, "a\n")),
        (["enroll", "--name", "a" * 62, "--count", 2], "not a host name"),
        (["enroll", "--name", "10.0.0.1"], "IP address"),
        (["enroll", "--name", "ALL"], "Slurm"),
        (["enroll", "--tag", "a,b"], "not a tag"),
        (["enroll", "--role", "coordinator", "--name", "x"], "only hosts"),
        (["hold", "pc2"], "no host with the name or id"),
        (["name", "pc1"], "give a NAME"),
        (["name", "--unseen", "later", first], "id of another host"),
    ]:
        with pytest.raises(Failure, match=cause):
            run(*words)
    assert len(run("enroll", "--list").splitlines()) == 1
    run("revoke", "pc1")
    second = Token.parse(run("enroll", "--name", "pc1")).host
    assert read_roster(roster_path(tmp_path, "default")).resolve("pc1") == second != first


def test_a_hold_reaches_every_view_with_or_without_a_collector(tmp_path, mosquitto, run):
    with Fleet(mosquitto.access.url) as fleet, publisher(mosquitto.access) as hosts:
        with serving(tmp_path, mosquitto.access) as collector:
            hosts.send(sample_forecast("h1"), sample_forecast("h2"))
            wait_until(lambda: len(collector.core.view) == 2)
            collector.core.writer.flush()
            run("name", "h1", "desk", "--tag", "old")
            run("hold", "desk")
            assert [host["name"] for host in collector.http.get("/api/v1/hosts?status=held").json()["hosts"]] == [
                "desk"
            ]
            assert collector.http.get("/hosts/h1").is_success and collector.http.get("/").is_success
            wait_until(lambda: offered(fleet) == ["h2"])
            hosts.send(status("stopped", "h1", forget=True), sample_forecast("h1"), sample_forecast("h3"))
            wait_until(lambda: len(collector.core.view) == 3 and offered(fleet) == ["h2", "h3"])
            assert fleet.capacity()[0].hosts == 2
        run("release", "desk", "--broker", mosquitto.access.url)
        wait_until(lambda: offered(fleet, tags=["old"]) == ["desk"])
        run("hold", "h2")
        with serving(tmp_path, mosquitto.access):
            wait_until(lambda: "h2" not in offered(fleet) and "h2" not in run("pick", "--duration", "1h"))


def test_a_fleet_gets_the_collectors_corrections_live_refilled_seeded_and_restored(
    tmp_path, mosquitto, run, monkeypatch
):
    def chances(fleet):
        return [(pick.host, pick.chance, pick.judged_promises) for pick in fleet.pick("4h").hosts]

    def agrees(fleet):
        picks = collector.http.get("/api/v1/pick?duration=4h").json()["hosts"]
        theirs = [(pick["host"], pick["chance"], pick["judged_promises"]) for pick in picks]
        return len(theirs) == 1 and theirs[0][1] < 0.02 and chances(fleet) == theirs

    now_s = int(time.time())
    url = mosquitto.access.url
    with serving(tmp_path, mosquitto.access) as collector:
        with Fleet(url) as fleet, publisher(mosquitto.access) as hosts:
            hosts.send(*map(boast, range(now_s - WEEK, now_s + 1, HOUR)))
            wait_until(lambda: agrees(fleet))
        assert collector.http.get("/api/v1/audit").json()["promise_breakers"] == ["host-1"]

        mosquitto.kill()
        with connected(mosquitto.start().access, "idlecast/v1/+/+/collector/standing") as reader:
            wait_until(lambda: reader.received, "the refill")
            reader.deliver(topic_of(boast(now_s)), encode(boast(now_s)), retain=True)
            with Fleet(url) as fleet:
                wait_until(lambda: agrees(fleet))
            reader.deliver(reader.received[0].topic, b"", retain=True)  # as if the broker had not sent it
        monkeypatch.setattr(snapshot, "_NEVER_DROPPED", 0)
        with Fleet(url, collector=collector.url) as fleet:
            assert agrees(fleet)
        run("hold", "host-1")
        run("backup", tmp_path / "backup")

    run("restore", tmp_path / "backup", folder=tmp_path / "new")
    run("release", "host-1")
    run("restore", tmp_path / "backup")
    for folder, held in ((tmp_path / "new", True), (tmp_path, False)):
        exported = {line["kind"]: line for line in map(json.loads, run("export", "host-1", folder=folder).splitlines())}
        assert (exported["roster"]["held"], exported["audit"]["record"][1]["achieved"]) == (held, 0)


def test_a_damaged_roster_changes_nothing_while_the_collector_runs_and_stops_its_start(tmp_path, mosquitto, run):
    with serving(tmp_path, mosquitto.access) as collector:
        run("name", "--unseen", "h1", "desk")
        run("hold", "desk")
        wait_until(lambda: collector.core.view.standings.held == {"h1"})
        roster_path(tmp_path, "default").write_text("{")
        assert collector.http.get("/api/v1/hosts").is_success and collector.core.view.standings.held == {"h1"}
    with pytest.raises(Failure, match="is damaged"), serving(tmp_path, mosquitto.access):
        pass
