import subprocess

import psutil
import pytest

from idlecast.agent.identity import new_identity
from idlecast.collector.broker.certificates import authority_pem, issue_server_certificate
from idlecast.protocol.access import Access
from idlecast.runtime.folders import write_private
from tests.support.access_rules import assert_rules_hold, refusal
from tests.support.brokers import Mosquitto, program
from tests.support.processes import Process
from tests.support.shared import ROOT
from tests.support.waiting import free_port


@pytest.fixture(params=["mqtts", "wss"])
def shipped(tmp_path, request, monkeypatch):
    """The shipped files, moved to a scratch folder and loopback ports. Gives each listener in turn and a host's id."""
    monkeypatch.setenv("no_proxy", "*")
    ports = {"mqtts": free_port(), "wss": free_port()}
    port, samples, host = ports[request.param], ROOT / "docs/mosquitto", new_identity(tmp_path).host
    for name in ("certificate.pem", "key.pem"):
        (tmp_path / name).symlink_to("both.pem")
    issue_server_certificate(tmp_path, ["127.0.0.1"], tmp_path / "both.pem")
    (tmp_path / "acl").write_text((samples / "acl").read_text())
    write_private(tmp_path / "passwords", b"")
    for user in ("collector", "coordinator", host, "other"):
        subprocess.run([program("mosquitto_passwd"), "-b", tmp_path / "passwords", user, "hush"], check=True)
    config = (samples / "mosquitto.conf").read_text().replace("listener 8883", f"listener {ports['mqtts']} 127.0.0.1")
    config = config.replace("listener 8443", f"listener {ports['wss']} 127.0.0.1")
    config = config.replace("/etc/mosquitto/idlecast", str(tmp_path)).replace("/var/lib/mosquitto", str(tmp_path))
    with Mosquitto(tmp_path, config, port) as broker:
        sockets = psutil.Process(broker.process.pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        yield f"{request.param}://127.0.0.1:{port}", host


def test_it_enforces_the_embedded_brokers_rules(shipped, tmp_path):
    (url, host), trusted = shipped, authority_pem(tmp_path)
    assert_rules_hold(*(Access(url, user, "hush", trusted) for user in ("collector", host, "other", "coordinator")))
    assert "refused the login" in refusal(Access(url, ca_pem=trusted))
    assert "not trusted" in refusal(Access(url.replace("127.0.0.1", "localhost"), host, "hush", trusted))


def test_an_agent_and_a_collector_work_through_it(shipped, tmp_path):
    url, host = shipped
    write_private(tmp_path / "password", b"hush\n")
    (tmp_path / "ca.pem").write_text(authority_pem(tmp_path))
    login = {"broker": url, "broker_password_file": tmp_path / "password", "broker_ca_file": tmp_path / "ca.pem"}
    with (
        Process("collector", "--http-port", 0, data_dir=tmp_path / "collector", **login) as collector,
        Process("agent", data_dir=tmp_path, script={}, **login) as agent,
    ):
        collector.lists(host, state="idle")
        agent.reports(lambda report: report.connection.acknowledged_at)
