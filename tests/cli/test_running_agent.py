"""A running agent takes up its settings file."""

import json
import time

import pytest

from tests.support.brokers import connected
from tests.support.processes import Process, agent_records, collected_records, run


@pytest.fixture
def collector(tmp_path):
    with Process("collector", "--mqtt-port", 0, "--http-port", 0, data_dir=tmp_path / "collector") as process:
        yield process


def finish_a_spell(agent, collector, host):
    count = len(agent_records(agent.data_dir))
    for load, state in ((90, "busy"), (0, "idle")):
        agent.rewrite(load=load)
        collector.lists(host, state=state)
    agent.until(lambda: len(agent_records(agent.data_dir)) > count, "a new record")


def test_a_change_is_taken_up_and_a_bad_one_is_not(tmp_path, collector):
    config = tmp_path / "config/idlecast/agent.toml"  # the default file, which does not exist yet
    env = {"XDG_CONFIG_HOME": str(tmp_path / "config")}
    with Process("agent", "--broker", collector.broker, data_dir=tmp_path / "agent", script={}, env=env) as agent:
        host = agent.reports(lambda report: report.connection.acknowledged_at).host
        collector.lists(host, state="idle")
        config.parent.mkdir(parents=True)
        config.write_text('share_history = false\nlabel = "new"\n')
        collector.lists(host, label="new")
        assert "but no history" in run("status", "--data-dir", agent.data_dir).stdout
        changed_at = time.time()

        for text, problem in (
            ("share_history = ture\n", "not valid TOML"),
            ('model = "best"', "choose from"),
            (None, "gone"),
        ):
            config.write_text(text) if text else config.unlink()
            report = agent.reports(lambda report, problem=problem: problem in "".join(report.problems))
            assert not report.connection.shares_history and "earlier settings stay" in report.problems[0]
        assert "is gone" in run("doctor", "--data-dir", agent.data_dir, status=1).stdout
        finish_a_spell(agent, collector, host)
        agent.stop()  # its goodbye would send whatever is left
        collector.lists(host, status="stopped")
        spells = [record for record in collected_records(collector.data_dir, host) if record[0] == "spell"]
        assert [spell for spell in spells if spell[2] > changed_at + 1] == []


def test_a_change_of_broker_moves_the_host(tmp_path, collector, mosquitto):
    config = tmp_path / "agent.toml"
    config.write_text(f'broker = "{mosquitto.access.url}"')
    with (
        connected(mosquitto.access, "idlecast/v1/default/+/status") as old,
        Process("agent", "--config", config, data_dir=tmp_path / "agent", script={}, typo="x") as agent,
    ):
        report = agent.reports(lambda report: report.connection.connected)
        assert "IDLECAST_TYPO" in report.problems[0]
        config.write_text(f'broker = "{collector.broker}"')
        collector.lists(report.host, state="idle")
        assert json.loads(old.received[-1].payload)["status"] == "stopped"


def test_up_follows_its_file_too(tmp_path):
    (config := tmp_path / "up.toml").write_text("")
    flags = ["--mqtt-port", 0, "--http-port", 0, "--config", config]
    with Process("up", *flags, data_dir=tmp_path / "data", script={"load": 30}) as up:
        host = up.reports().host
        up.lists(host, state="busy")
        run("check", "--data-dir", up.data_dir, status=1)
        config.write_text('busy_above_percent = "60%"')
        up.lists(host, state="idle")
        up.reports(lambda report: report.state == "idle")
        assert run("check", "--data-dir", up.data_dir).stdout.startswith("yes: this host is idle")
