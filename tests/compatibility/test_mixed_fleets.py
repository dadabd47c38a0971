"""Released and current agents, collectors and clients work together, on the embedded broker with TLS and logins."""

import json
import re
from types import SimpleNamespace

import pytest

from tests.compatibility import fleet
from tests.compatibility.versions import CURRENT
from tests.support import processes
from tests.support.waiting import wait_until

pytestmark = pytest.mark.released_code


@pytest.fixture(params=["released agent, current collector", "current agent, released collector"])
def versions(request, release):
    if request.param.startswith("released"):
        return SimpleNamespace(agent=release, collector=CURRENT, clients=(release, CURRENT))
    return SimpleNamespace(agent=CURRENT, collector=release, clients=(release, CURRENT))


def check_client(client, token, collector, host):
    answer = client.python("coordinator.py", token, collector.url)
    placement = answer["placement"]
    assert [pick["host"] for pick in placement["hosts"]] == [host]
    assert placement["complete"] and placement["replicas"]["chance"] > 0
    assert (answer["fleet"], answer["refused"], len(answer["capacity"])) == (fleet.FLEET, 0, 48)
    for source in (["--collector", collector.url], []):  # over HTTP, then over MQTT
        picked = json.loads(client.run("pick", "--duration", "1m", "--json", "--join", "-", *source, stdin=token))
        assert [(pick["host"], pick["label"]) for pick in picked["hosts"]] == [(host, "desk 1")]


def check_hold(versions, token, collector, host):
    def offered(client, *source):
        picked = client.run("pick", "--duration", "1m", "--json", "--join", "-", *source, stdin=token)
        return len(json.loads(picked)["hosts"])

    release, current = versions.clients
    versions.collector.run("hold", host, "--data-dir", collector.data_dir)
    wait_until(lambda: offered(current) == 0, "the hold")
    assert offered(release, "--collector", collector.url) == 0
    assert offered(release) == (0 if release.is_at_least("0.2.0") else 1)  # a subscriber of 0.1.0 does not hear of it
    versions.collector.run("release", host, "--data-dir", collector.data_dir)


def test_a_host_lives_its_whole_life_in_a_mixed_fleet(tmp_path, versions):
    folder, served = tmp_path / "agent", tmp_path / "collector"
    flags = ["--require-login", "--fleet", fleet.FLEET, "--mqtt-port", 0, "--http-port", 0]
    with versions.collector.start("collector", *flags, data_dir=served) as collector:
        assert collector.broker.startswith("mqtts://")
        host_token = versions.collector.run("enroll", "--data-dir", served)
        coordinator_token = versions.collector.run("enroll", "--role", "coordinator", "--data-dir", served).strip()
        fleet.record_an_hour(versions.agent, folder, "--join", "-", stdin=host_token)

        with versions.agent.start("agent", "--label", "desk 1", data_dir=folder, script=fleet.IDLE) as agent:
            host = fleet.status_of(versions.agent, agent, fleet.is_delivered)["host"]
            collector.lists(host, state="idle", status="online", label="desk 1")
            for client in versions.clients:
                check_client(client, coordinator_token, collector, host)
            if versions.collector.is_at_least("0.2.0"):
                check_hold(versions, coordinator_token, collector, host)
            else:
                ask = ["pick", "--duration", "1m", "--tag", "lab", "--min-memory", "1G", "--data-dir", served]
                assert "is too old for --tag and --min-memory" in processes.run(*ask, status=1).stderr

            agent.rewrite(load=80)
            collector.lists(host, state="busy")
            versions.agent.run("pause", "--data-dir", folder)
            collector.lists(host, status="paused")
            versions.agent.run("resume", "--data-dir", folder)
            collector.lists(host, status="online")
            agent.kill()
            collector.lists(host, status="lost")
            agent.rewrite(**fleet.IDLE)
            agent.start()
            fleet.status_of(versions.agent, agent, fleet.is_delivered)
            agent.stop()
        collector.lists(host, status="stopped")

        recorded = fleet.history_at_agent(versions.agent, folder)
        assert {record[0] for record in recorded} == {"spell", "hour"}
        wait_until(lambda: fleet.history_at_collector(versions.collector, served, host) == recorded, "its history")
        metrics = fleet.get_text(f"{collector.url}/metrics")
        refusals = dict(re.findall(r'^idlecast_refused_messages_total\{reason="(.*)"\} ([1-9].*)', metrics, re.M))
        assert refusals == {}

        assert "has erased host" in versions.agent.run("forget", "--yes", "--data-dir", folder)
        assert versions.collector.run("export", "--collector", "--data-dir", served) == ""
        collector.stop()
