"""What a release stored opens whole. The release writes its folders once, and each test upgrades a copy."""

import json
import os
import shutil
import sqlite3
import ssl
import subprocess
import sysconfig
import time
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import pytest
from paho.mqtt import publish

from idlecast.protocol.access import Access
from idlecast.protocol.messages import Spell
from tests.collector.support import batch, publisher
from tests.compatibility import fleet
from tests.compatibility.versions import CURRENT
from tests.support import processes
from tests.support.brokers import program
from tests.support.messages import boast
from tests.support.waiting import free_port, is_listening, wait_until

pytestmark = pytest.mark.released_code

FITS = {"state/auto", "state/ps", "load/auto"}
AGENT_SETTINGS = 'label = "desk 1"\nbusy_above_percent = 40\nshare_history = true\nguest_users = ["root"]\n'


def flags_for(folder, role):
    return ["--data-dir", folder / role, "--config", folder / f"{role}.toml"]


def enroll(release, folder, role, *flags):
    """The token, and the login that it holds."""
    before = logins_in(folder)
    token = release.run("enroll", "--role", role, *flags, *flags_for(folder, "collector")).strip()
    [name] = logins_in(folder).keys() - before.keys()
    return SimpleNamespace(token=token, name=name, password=logins_in(folder)[name]["password"])


def logins_in(folder):
    return json.loads((folder / "collector/broker-logins.json").read_text())["users"]


def stored_fits(folder):
    """Read directly, as running `export` over and over would starve the refit, which has the lowest priority."""
    with closing(sqlite3.connect(folder / "agent/agent.db", timeout=30)) as database:
        return {key for (key,) in database.execute("SELECT key FROM fits")}


def queue_a_batch(release, folder, port, login, authority_pem):
    """Sends history while the broker runs without its collector, so that it waits in the collector's session."""
    start_s = int(time.time()) - fleet.DAY_S
    spell = {"kind": "spell", "state": "idle", "start": start_s, "end": start_s + 600}
    batch = {"version": 1, "host": login.name, "stream": "0123456789ab", "oldest": 1, "first": 1, "records": [spell]}
    batch |= {"echo": 1, "run": {"id": "0123456789ab", "started_ms": 1000 * start_s}}
    nats_server = shutil.which("nats-server", path=sysconfig.get_path("scripts"))
    command = [nats_server, "--config", folder / "collector/broker.conf"]
    if release.is_at_least("0.2.0"):  # earlier, the configuration named it
        command += ["--store_dir", folder / "collector/broker-store"]
    with subprocess.Popen(command) as broker:
        try:
            wait_until(lambda: is_listening(port), "the broker")
            publish.single(
                f"idlecast/v1/{fleet.FLEET}/{login.name}/history",
                json.dumps(batch),
                qos=1,
                hostname="127.0.0.1",
                port=port,
                auth={"username": login.name, "password": login.password},
                tls=ssl.create_default_context(cadata=authority_pem),
            )
        finally:
            broker.terminate()
    return "spell", spell["start"], spell["end"], "idle"


@pytest.fixture(scope="module")
def written(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    port = free_port()  # tokens name it
    (folder / "agent.toml").write_text(AGENT_SETTINGS)
    settings = f'fleet = "{fleet.FLEET}"\nrequire_login = true\nmqtt_port = {port}\nhttp_port = 0\n'
    if release.is_at_least("0.2.0"):
        settings += f"wss_port = {free_port()}\n"
    (folder / "collector.toml").write_text(settings)
    here, there = flags_for(folder, "agent"), flags_for(folder, "collector")
    with release.start("collector", *there) as collector:
        collector.until(collector.is_healthy, "its broker")
        host, other_host, revoked = (enroll(release, folder, "host") for _ in range(3))
        coordinator = enroll(release, folder, "coordinator")
        release.run("revoke", revoked.name, *there)
        web_host = None
        if release.is_at_least("0.2.0"):
            web_host = enroll(release, folder, "host", "--wss", "--name", "render1", "--tag", "gpu")
            release.run("hold", "render1", *there)
        release.run("import", fleet.write_traces(folder)[1], "--timezone", "UTC", *here)
        fleet.record_an_hour(release, folder / "agent", "--join", "-", stdin=host.token)
        with release.start("agent", *here[2:], data_dir=folder / "agent", script=fleet.IDLE) as agent:
            agent.until(lambda: stored_fits(folder) >= FITS, "a refit")
            fleet.status_of(release, agent, fleet.is_delivered)
            agent.stop()
        collector.lists(host.name, status="stopped")
        release.run("pause", "30d", *here)
        authority_pem = json.loads((folder / "agent/identity.json").read_text())["token"]["access"]["ca_pem"]
        login = {"username": coordinator.name, "password": coordinator.password, "ca_pem": authority_pem}
        retained = retained_messages(collector.broker, login)
        collector.stop()
    return SimpleNamespace(
        folder=folder,
        host=host,
        other_host=other_host,
        revoked=revoked,
        web_host=web_host,
        coordinator=coordinator,
        login=login,
        retained=retained,
        queued_spell=queue_a_batch(release, folder, port, other_host, authority_pem),
        enrolled=release.run("enroll", "--list", *there),
        agent_rows=release.json_lines("export", *here),
        collector_records=release.json_lines("export", "--collector", *there),
    )


@pytest.fixture
def folder(written, tmp_path):
    return shutil.copytree(written.folder, tmp_path / "upgraded")


def retained_messages(url, login):
    retained = {}
    for leaf in ("status", "forecast"):
        with fleet.subscribed(url, f"idlecast/v1/{fleet.FLEET}/+/{leaf}", **login) as messages:
            wait_until(lambda: messages, f"the retained {leaf}")
            retained[messages[0].topic] = messages[0].payload
    return retained


def lost(before, after):
    """The records that are no longer there with every field. A record may gain fields."""
    return [old for old in before if not any(old.items() <= new.items() for new in after)]


def test_the_agents_database_opens_whole(written, folder):
    tables = {row["table"] for row in written.agent_rows}
    assert tables >= {"meta", "spells", "hours", "load", "offsets", "fits", "promises"}
    assert tables >= {"imported_spells", "imported_load", "imported_offsets"}
    assert lost(written.agent_rows, CURRENT.json_lines("export", *flags_for(folder, "agent"))) == []


def test_the_collectors_database_opens_whole(release, written, folder):
    kinds = {record["kind"] for record in written.collector_records}
    assert kinds >= {"host", "forecast", "stream", "spell", "hour", "promise"}
    assert ("roster" in kinds) == release.is_at_least("0.2.0")
    records = CURRENT.json_lines("export", "--collector", "--data-dir", folder / "collector")
    assert lost(written.collector_records, records) == []


def test_the_changelogs_way_back_works(release, written, folder, tmp_path):
    """Back up before the new version first starts. Restore with it too, and only then install the release again."""
    here, there = flags_for(folder, "agent"), flags_for(folder, "collector")
    CURRENT.run("backup", tmp_path / "before-upgrade.backup", *there)
    with CURRENT.start("collector", *there) as collector:
        collector.until(collector.is_healthy, "its broker")
        with CURRENT.start("agent", *here[2:], data_dir=folder / "agent", script=fleet.IDLE) as agent:
            fleet.status_of(CURRENT, agent, lambda status: status["connection"]["acknowledged_at"])
            agent.stop()
        later = enroll(CURRENT, folder, "host", "--name", "lab_04", "--tag", "gpu")
        CURRENT.run("revoke", written.other_host.name, *there)
        collector.stop()
    CURRENT.run("restore", tmp_path / "before-upgrade.backup", *there)

    history = fleet.history_at_agent(release, folder / "agent")  # an agent needs no restore
    with release.start("collector", *there) as collector:
        enrolled = release.run("enroll", "--list", *there)
        assert later.name in enrolled and written.other_host.name not in enrolled
        release.run("resume", *here)
        with release.start("agent", *here[2:], data_dir=folder / "agent", script=fleet.IDLE) as agent:
            collector.lists(written.host.name, status="online", state="idle")
            fleet.status_of(release, agent, fleet.is_delivered)
            agent.stop()
        collected = partial(fleet.history_at_collector, release, folder / "collector", written.host.name)
        collector.until(lambda: set(history) <= set(collected()), "its whole history")
        collector.stop()
    assert not list(folder.glob("*/*.corrupt-*"))


@pytest.mark.parametrize("role", ["agent", "collector"])
def test_its_backups_restore_whole(release, written, folder, tmp_path, role):
    if not release.is_at_least("0.2.0"):
        pytest.skip("this release has no `backup`")
    release.run("backup", tmp_path / "backup", *flags_for(folder, role))
    restored = tmp_path / "restored"
    CURRENT.run("restore", tmp_path / "backup", *flags_for(restored, role))
    # A restore ends the agent's stream and running spell, and the collector's forecasts and runs. All else stays.
    assert (restored / f"{role}.toml").read_text() == (written.folder / f"{role}.toml").read_text()
    if role == "agent":
        kept = [row for row in written.agent_rows if row["table"] != "meta"]
        assert lost(kept, CURRENT.json_lines("export", *flags_for(restored, role))) == []
        files = ["identity.json", "pause.json", "places.json"]
    else:
        kept = [record for record in written.collector_records if record["kind"] != "forecast"]
        kept = [{name: record[name] for name in record.keys() - {"run"}} for record in kept]
        assert lost(kept, CURRENT.json_lines("export", "--collector", *flags_for(restored, role))) == []
        assert CURRENT.run("enroll", "--list", *flags_for(restored, role)).split() == written.enrolled.split()
        files = ["broker-authority.pem", "broker-logins.json", f"collector-{fleet.FLEET}.session"]
    for name in files:
        assert (restored / role / name).read_bytes() == (written.folder / role / name).read_bytes()


def test_the_brokers_logins_authority_and_store_carry_over(written, folder):
    there = flags_for(folder, "collector")
    with CURRENT.start("collector", *there) as collector:
        assert retained_messages(collector.broker, written.login) == written.retained
        collector.until(
            lambda: (
                fleet.history_at_collector(CURRENT, folder / "collector", written.other_host.name)
                == [written.queued_spell]
            ),
            "the batch that was queued before the upgrade",
        )
        enrolled = CURRENT.run("enroll", "--list", *there)
        assert set(written.enrolled.split()) <= set(enrolled.split())
        assert written.revoked.name not in enrolled
        assert CURRENT.python("coordinator.py", written.coordinator.token, collector.url)["placement"]["complete"]

        join = ["agent", "--join", "-"]
        with CURRENT.start(*join, data_dir=folder / "new", script=fleet.IDLE, stdin=written.other_host.token):
            collector.lists(written.other_host.name, status="online")
        if web_host := written.web_host:
            with CURRENT.start(*join, data_dir=folder / "web", script=fleet.IDLE, stdin=web_host.token) as agent:
                collector.lists(web_host.name, status="held", name="render1", tags=["gpu"])
                status = fleet.status_of(CURRENT, agent, fleet.is_delivered)
                assert status["connection"]["broker"].startswith("wss://")
        with CURRENT.start(*join, data_dir=folder / "out", script=fleet.IDLE, stdin=written.revoked.token) as agent:
            fleet.status_of(CURRENT, agent, lambda status: "refused" in (status["connection"]["problem"] or ""))
        collector.stop()


def test_the_agent_carries_on_as_the_same_host_with_its_pause_and_its_rule(written, folder):
    here = flags_for(folder, "agent")
    history = fleet.history_at_agent(CURRENT, folder / "agent")
    paused_until = json.loads((folder / "agent/pause.json").read_text())["until"]
    with CURRENT.start("collector", *flags_for(folder, "collector")) as collector:
        collector.until(collector.is_healthy, "its broker")
        # This load is busy by default, and idle by the settings file.
        with CURRENT.start("agent", *here[2:], data_dir=folder / "agent", script={"load": 30}) as agent:
            status = fleet.status_of(CURRENT, agent, lambda status: status["connection"]["acknowledged_at"])
            assert (status["host"], status["fleet"]) == (written.host.name, fleet.FLEET)
            assert (status["status"], status["paused_until"]) == ("paused", paused_until)
            CURRENT.run("resume", *here)
            collector.lists(written.host.name, status="online", state="idle", label="desk 1")
            status = fleet.status_of(CURRENT, agent, fleet.is_delivered)
            assert status["forecast"]["trust"]["history_hours"] >= 47  # the imported days
            assert not [problem for problem in status["problems"] if "parameters" in problem or "refit" in problem]
            agent.stop()
        continued = fleet.history_at_agent(CURRENT, folder / "agent")
        assert set(history) < set(continued)
        collector.until(
            lambda: fleet.history_at_collector(CURRENT, folder / "collector", written.host.name) == continued,
            "the old and the new history, each record once",
        )
        collector.stop()


def test_forget_reaches_the_places_that_the_release_published_to(written, folder):
    (folder / "agent/identity.json").unlink()  # so that only the list of places knows the way
    with CURRENT.start("collector", *flags_for(folder, "collector")) as collector:
        collector.lists(written.host.name, status="stopped")
        CURRENT.run("forget", "--yes", *flags_for(folder, "agent"))
        assert written.host.name not in collector.hosts()
        collector.stop()


def test_http_tokens_still_log_in(release, written, folder):
    isolated = [program("unshare"), "--net", "--map-root-user"]
    if subprocess.run([*isolated, "true"]).returncode != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this user may not make a network namespace")
    there = flags_for(folder, "collector")
    enrolment = processes.run("enroll", "--role", "coordinator", *there, env=release.env)
    coordinators_token = enrolment.stderr.split()[-1]
    assert release.python("http_logins.py", *there, stdin=coordinators_token, launcher=isolated) == [200]
    tokens = [(folder / "collector/http-token").read_text(), coordinators_token, "not-one-of-the-tokens"]
    assert CURRENT.python("http_logins.py", *there, stdin=" ".join(tokens), launcher=isolated) == [200, 200, 401]


def test_a_week_of_broken_promises_that_the_release_stored_counts(release, tmp_path):
    now_s = int(time.time())
    hours = range(now_s - 7 * fleet.DAY_S, now_s, fleet.HOUR_S)
    spells = [spell for at in hours for spell in (Spell("idle", at, at + 300), Spell("busy", at + 300, at + 3600))]
    command = ["collector", "--mqtt-port", 0, "--http-port", 0]

    def best_chance(collector):
        picks = json.loads(fleet.get_text(f"{collector.url}/api/v1/pick?duration=4h"))["hosts"]
        return picks[0]["chance"] if picks else None

    def is_flagged(collector):
        return json.loads(fleet.get_text(f"{collector.url}/api/v1/audit"))["break_promises"]

    with release.start(*command, data_dir=tmp_path) as collector, publisher(Access(collector.broker)) as hosts:
        collector.until(collector.is_healthy, "its broker")
        hosts.send(*map(boast, hours), batch(spells[:200]), batch(spells[200:], first=201), boast(now_s))
        if release.is_at_least("0.2.0"):
            collector.until(lambda: is_flagged(collector), "a flag")
        else:
            collector.until(lambda: best_chance(collector) == 1, "the boast")
        collector.stop()
    if release.is_at_least("0.2.0"):
        export = ["export", "--collector", "--data-dir", tmp_path]
        [audit] = [record for record in release.json_lines(*export) if record["kind"] == "audit"]
        assert lost([audit], CURRENT.json_lines(*export)) == []
    with CURRENT.start(*command, data_dir=tmp_path) as collector:
        collector.until(lambda: is_flagged(collector), "a flag")
        assert best_chance(collector) < 0.2
        collector.stop()
