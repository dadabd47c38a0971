"""A host that is not free does not stay on offer, and a view that is cut off says so."""

import os
import signal
import socket

import psutil
import pytest

from idlecast.client import Fleet
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.enrolment import enroll, revoke
from idlecast.collector.broker.nats_config import Listener
from idlecast.protocol.access import Access
from tests.collector.support import publisher, serving
from tests.support.links import Link
from tests.support.messages import sample_forecast
from tests.support.processes import Process, get_json, run
from tests.support.waiting import wait_until

QUICK = {"keepalive_s": 3}


def start_agent(folder, broker, **settings):
    return Process("agent", "--broker", broker, data_dir=folder, script={}, **settings)


def pick(collector):
    return get_json(f"{collector.url}/api/v1/pick?duration=1m")


def names(fleet):
    return [pick.host for pick in fleet.pick("1m").hosts]


@pytest.mark.parametrize(("settings", "expected_s"), [({}, 20), (QUICK, 3)])
def test_the_agent_asks_the_broker_for_its_keepalive(tmp_path, settings, expected_s):
    """A broker waits 1.5 times as long, and Mosquitto up to five seconds more: under 45 s by default."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        with start_agent(tmp_path / "agent", url, **settings), server.accept()[0] as peer:
            packet = peer.recv(4096)
    assert int.from_bytes(packet.partition(b"MQTT")[2][2:4]) == expected_s


def test_a_host_whose_link_stalls_is_lost_and_comes_back(tmp_path, collector):
    with Link(collector.broker) as link, start_agent(tmp_path / "agent", link.url, **QUICK) as agent:
        host = agent.reports().host
        collector.lists(host, state="idle")
        link.stall()
        collector.lists(host, status="lost")
        link.resume()
        collector.lists(host, state="idle")


def test_views_whose_own_link_stalls_say_why_and_lower_their_chances(tmp_path, broker):
    with (
        Link(broker.access.url) as link,
        serving(tmp_path, Access(link.url), **QUICK) as collector,
        Fleet(link.url, **QUICK) as fleet,
        publisher(broker.access) as hosts,
    ):

        def answers():
            own = fleet.pick("1m")
            chances = [{"chance": pick.chance} for pick in own.hosts]
            return [vars(own) | {"hosts": chances}, collector.http.get("/api/v1/pick?duration=1m").json()]

        wait_until(lambda: collector.http.get("/healthz").is_success and answers()[1]["complete"])
        hosts.send(sample_forecast(mean_life_s=600))  # with no memory, so that age alone changes no chance
        wait_until(lambda: all(answer["hosts"] and answer["complete"] for answer in answers()))
        link.stall()
        wait_until(lambda: all(answer["stale_s"] > 5 for answer in answers()))
        for answer in answers():
            assert not answer["complete"] and link.url in answer["stale_reason"]
            assert answer["hosts"][0]["chance"] < 0.9048 * 0.994  # a minute's chance, less the risk of 4 s unheard
        assert fleet.stale_s > 5 and fleet.stale_reason and not fleet.complete
        assert collector.http.get("/healthz").json()["delivery"] == "failing"
        for route in ("/api/v1/hosts", "/api/v1/capacity"):
            assert collector.http.get(route).json()["stale_s"] > 5
        assert "out of date" in collector.http.get("/").text
        assert "out of date" in run("pick", "--duration", "1m", "--collector", collector.url).stderr
        link.resume()
        wait_until(lambda: all(answer["complete"] and answer["stale_reason"] is None for answer in answers()))


def test_a_revoked_fleet_says_so(tmp_path):
    with EmbeddedBroker(tmp_path, Listener(require_login=True)) as broker, publisher(broker.access) as hosts:
        hosts.send(sample_forecast())
        token = enroll(tmp_path, "coordinator", "default")
        with Fleet(token.text()) as fleet:
            revoke(tmp_path, token.access.username)
            wait_until(lambda: "refused the login" in (fleet.stale_reason or ""))
            placement = fleet.pick("1m")
    assert placement.hosts and not placement.complete and "ask for a new token" in placement.stale_reason


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL])
def test_a_host_that_dies_with_the_broker_is_withdrawn_from_every_view(tmp_path, fault):
    """A frozen broker is restarted. It has then forgotten its wills, so nothing but the collector can tell."""
    with (
        Process("collector", "--mqtt-port", 0, "--http-port", 0, data_dir=tmp_path / "hub", **QUICK) as collector,
        start_agent(tmp_path / "alive", collector.broker) as alive,
        start_agent(tmp_path / "dead", collector.broker) as dead,
        Fleet(collector.broker) as fleet,
    ):
        alive_id, dead_id = alive.reports().host, dead.reports().host
        wait_until(lambda: len(names(fleet)) == len(pick(collector)["hosts"]) == 2)
        (broker,) = psutil.Process(collector.child.pid).children()
        os.kill(broker.pid, fault)
        dead.kill()
        if fault == signal.SIGSTOP:
            collector.until(lambda: not collector.is_healthy(), "failing health")
        collector.says("being restarted")

        def is_right():
            answer = pick(collector)
            offered = [host["host"] for host in answer["hosts"]]
            assert not (answer["complete"] and dead_id in offered)
            return answer["complete"] and offered == [alive_id] == names(fleet)

        collector.until(is_right, "the live host alone")
        assert collector.is_healthy() and collector.hosts()[dead_id]["status"] == "expired"
        with Fleet(collector.broker) as newcomer:
            assert dead_id not in names(newcomer)
