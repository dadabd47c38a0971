"""Under a file system that is really full, forecasts go on, the owner can pause, and nothing is lost."""

import json

import psutil
import pytest

from idlecast.agent.pause import Pause, current_pause
from idlecast.client import Fleet
from tests.support.chaos import UNLIMITED, settle
from tests.support.disks import Disk
from tests.support.processes import Process, agent_records, get_json, run
from tests.support.waiting import wait_until


@pytest.fixture
def disk(tmp_path):
    with Disk(tmp_path / "disk") as disk:
        yield disk


def start_agent(folder, collector):
    agent = Process("agent", "--broker", collector.broker, data_dir=folder, script={})
    agent.host = agent.reports(lambda report: report.connection.acknowledged_at).host
    collector.lists(agent.host, state="idle")
    return agent


def be_busy_for_a_while(agent, collector):
    for load, state in ((90, "busy"), (0, "idle")):
        agent.rewrite(load=load)
        collector.lists(agent.host, state=state)


def assert_nothing_lost(agent, collector):
    committed, collected = settle(agent, collector, agent.host)
    assert collected == committed
    spells = [record for record in agent_records(agent.data_dir) if record[0] == "spell"]
    assert len(spells) >= 4 and [spell[2] for spell in spells[:-1]] == [spell[1] for spell in spells[1:]]


def offered(collector):
    return [pick["host"] for pick in get_json(f"{collector.url}/api/v1/pick?duration=1m")["hosts"]]


@pytest.mark.parametrize("broker_kind", ["embedded", "mosquitto"])
def test_under_the_collector(request, tmp_path, disk, broker_kind):
    where = ["--mqtt-port", 0]
    if broker_kind == "mosquitto":
        where = ["--broker", request.getfixturevalue("mosquitto").access.url]
    with (
        Process("collector", *where, "--http-port", 0, data_dir=disk.path, keepalive_s=4, **UNLIMITED) as collector,
        start_agent(tmp_path / "agent", collector) as agent,
        start_agent(tmp_path / "doomed", collector) as doomed,
    ):
        loads = iter([90, 0] * 10_000)

        def has_met_the_full_disk():  # both stores first use up the blocks that they already hold
            disk.fill()
            agent.rewrite(load=next(loads))
            moved = broker_kind == "mosquitto" or "Meanwhile the broker keeps" in collector.output
            return moved and not collector.is_healthy() and "free some disk space" in collector.output

        collector.until(has_met_the_full_disk, "the full disk to show")
        doomed.kill()
        be_busy_for_a_while(agent, collector)
        collector.until(lambda: offered(collector) == [agent.host], "only the live host")
        run("pause", "--data-dir", agent.data_dir)
        collector.until(lambda: offered(collector) == [], "no host")
        run("resume", "--data-dir", agent.data_dir)

        disk.free()
        if broker_kind == "embedded":
            collector.says("there is room again")
        be_busy_for_a_while(agent, collector)
        collector.until(collector.is_healthy, "health")
        assert_nothing_lost(agent, collector)
        with Fleet(collector.broker) as fleet:
            wait_until(lambda: [pick.host for pick in fleet.pick("1m").hosts] == [agent.host])


@pytest.mark.parametrize("collector", ["embedded"], indirect=True)
def test_under_the_agent(disk, collector):
    def ask(*words, status=0):
        return run(*words, "--data-dir", disk.path, status=status)

    with start_agent(disk.path, collector) as agent:
        disk.fill(inodes=True)
        agent.rewrite(load=90)
        collector.lists(agent.host, state="busy")
        agent.reports(lambda report: report.state == "busy")
        shown = ask("status").stdout
        assert "busy" in shown and "free some disk space" in shown
        advert = ask("status", "--format", "classad")
        assert "IdlecastAvailable = False" in advert.stdout and "free some disk space" in advert.stderr
        ask("check", "--duration", "1s", "--min-chance", 0, status=1)
        assert "free some disk space" in ask("doctor", status=1).stdout

        agent.rewrite(load=0)
        collector.lists(agent.host, state="idle")
        assert ask("pause", "2h").stdout == "Paused for 2 h.\n"
        assert json.loads(ask("status", "--json").stdout)["status"] == "paused"
        collector.lists(agent.host, status="paused")
        ask("resume")
        collector.lists(agent.host, state="idle")

        disk.free()
        be_busy_for_a_while(agent, collector)
        agent.reports(lambda report: not report.problems)
        assert_nothing_lost(agent, collector)


def test_a_pause_holds_with_no_space_kept_for_it(disk):
    (disk.path / "identity.json").write_text('{"host": "a"}')
    disk.fill()
    assert (
        "Paused until `idlecast resume`, as the disk has no room" in run("pause", "1h", "--data-dir", disk.path).stdout
    )
    assert current_pause(disk.path, 2e9) == Pause()
    run("resume", "--data-dir", disk.path)
    assert current_pause(disk.path, 2e9) is None


@pytest.mark.parametrize("collector", ["embedded"], indirect=True)
def test_a_pause_that_cannot_be_stored_at_all_stops_the_agent(disk, collector):
    with start_agent(disk.path, collector) as agent:
        (disk.path / "pause.json").rename(disk.path / "elsewhere")
        disk.fill(inodes=True)
        assert "the agent was stopped" in run("pause", "--data-dir", disk.path).stdout
        collector.lists(agent.host, status="stopped")


@pytest.mark.parametrize("collector", ["embedded"], indirect=True)
def test_a_report_that_cannot_even_be_overwritten_never_passes_for_the_present(tmp_path, collector):
    with start_agent(tmp_path / "agent", collector) as agent:
        psutil.Process(agent.child.pid).rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
        agent.rewrite(load=90)
        wait_until(lambda: run("check", "--duration", "1s", "--data-dir", agent.data_dir, status=None).stderr)
        advert = run("status", "--format", "classad", "--data-dir", agent.data_dir, status=1)
        assert "IdlecastAvailable = False" in advert.stdout and "could not write its report" in advert.stderr
