"""The client library and `idlecast pick`, against real brokers."""

import json
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from idlecast.cli.commands.pick import pick
from idlecast.client import Failure, Fleet, _fleet
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.enrolment import enroll
from idlecast.collector.broker.nats_config import Listener
from idlecast.collector.web.http_token import http_token
from idlecast.fleet import belief, snapshot
from idlecast.protocol.messages import Run, encode
from tests.collector.support import guarded, publisher, serving, status, topic_of
from tests.support.brokers import Mosquitto
from tests.support.messages import sample_forecast
from tests.support.shared import ROOT
from tests.support.waiting import free_port, wait_until


def three():
    return [sample_forecast(f"h{n}", mean_life_s=50000 * n) for n in (1, 2, 3)]


def names(fleet):
    return [pick.host for pick in fleet.pick("1h").hosts]


def test_the_view_starts_from_retained_messages_and_stays_live(broker):
    with publisher(broker.access) as hosts:
        hosts.send(*three(), status("lost", "h1"))
        with Fleet(broker.access.url) as fleet:
            assert (names(fleet), fleet.complete, fleet.capacity()[1].hosts) == (["h3", "h2"], True, 3)
            hosts.deliver("idlecast/v1/default/h2/forecast", b"[" * 9999)
            hosts.deliver("idlecast/v1/default/h3/status", b"", retain=True)
            hosts.send(sample_forecast("h1", run=Run("later", 5000)))
            wait_until(lambda: names(fleet) == ["h2", "h1"])
            assert fleet.refused == 1


def test_it_says_so_while_the_broker_is_away(mosquitto):
    with Fleet(mosquitto.access.url) as fleet:
        mosquitto.kill()
        wait_until(lambda: not fleet.pick(60).complete)
        with publisher(mosquitto.start().access) as hosts:
            hosts.send(*three())
            wait_until(lambda: fleet.complete and len(names(fleet)) == 3)


def test_a_fleet_too_large_for_retained_messages_is_incomplete_until_seeded_or_filled(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot, "_NEVER_DROPPED", 2)
    with guarded(tmp_path, mosquitto.access) as collector, publisher(mosquitto.access) as hosts:
        hosts.send(*(status("online", f"h{n}") for n in (1, 2, 3)))
        for forecast in three():  # not retained: to a new subscriber, as if the broker had dropped them
            hosts.deliver(topic_of(forecast), encode(forecast))
        wait_until(lambda: collector.core.ingest.accepted["forecast"] == 3)
        with Fleet(mosquitto.access.url) as fleet:
            assert (names(fleet), fleet.pick(60).complete) == ([], False)
            monkeypatch.setattr(belief, "FILLED_AFTER_S", 0)
            assert fleet.complete
            monkeypatch.setattr(belief, "FILLED_AFTER_S", 999)
        with Fleet(mosquitto.access.url, collector=collector.url, http_token=http_token(tmp_path)) as fleet:
            assert (names(fleet), fleet.complete) == (["h3", "h2", "h1"], True)
        with pytest.raises(Failure, match="wants its token"):
            Fleet(mosquitto.access.url, collector=collector.url).connect()


def test_a_coordinators_token_is_enough(tmp_path):
    with EmbeddedBroker(tmp_path, Listener(require_login=True)) as broker, publisher(broker.access, "lab") as hosts:
        hosts.send(*three())
        token = enroll(tmp_path, "coordinator", "lab").text()
        with Fleet(token) as fleet:
            assert (fleet.name, names(fleet)) == ("lab", ["h3", "h2", "h1"])
        assert "h3" in CliRunner().invoke(pick, ["--duration", "1h", "--join", "-"], input=token).output
        with pytest.raises(Failure, match="a host's token"):
            Fleet(enroll(tmp_path, "host", "lab").text())


def test_the_documented_coordinator_runs_without_the_server_extra(mosquitto):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/coordinator.md").read_text(), re.DOTALL)[1]
    assert len(code.splitlines()) <= 10
    absent = "import sys; sys.modules.update(dict.fromkeys(['fastapi', 'jinja2', 'idlecast.collector']))\n"
    with publisher(mosquitto.access) as hosts:
        hosts.send(*three())
    printed = subprocess.check_output([sys.executable, "-c", absent + code, mosquitto.access.url], text=True)
    assert re.findall(r"\bh\d\b", printed) == ["h3", "h2", "h1"]


def test_pick_gives_one_answer_from_every_source_and_keeps_labels_as_text(mosquitto, tmp_path):
    def run(*arguments):
        return CliRunner().invoke(pick, ["--duration", "4h", *arguments], catch_exceptions=False).stdout

    with serving(tmp_path, mosquitto.access) as collector, publisher(mosquitto.access) as hosts:
        sources = [("--data-dir", str(tmp_path)), ("--collector", collector.url), ("--broker", mosquitto.access.url)]
        assert "none is idle now, apart from any that are held or filtered out" in run(*sources[0])
        hosts.send(*three(), sample_forecast("odd", mean_life_s=9000, label="[/bold] :smile: \x1b[2J"))
        wait_until(lambda: len(collector.core.view) == 4)
        for source in sources:
            answer = json.loads(run(*source, "--json", "--count", "2", "--replicas-for", "0.99"))
            assert ([host["host"] for host in answer["hosts"]], answer["replicas"]["reached"]) == (["h3", "h2"], False)
        assert "[/bold] :smile: ?[2J" in run(*sources[0])


def test_pick_names_what_it_cannot_reach(tmp_path, monkeypatch):
    monkeypatch.setattr(_fleet, "_GRACE_S", 0)
    for arguments, words in [
        (["--data-dir", str(tmp_path)], "no collector is running"),
        (["--collector", f"http://127.0.0.1:{free_port()}"], "check that it is running"),
        (["--collector", "localhost"], "write http://HOST:PORT"),
        (["--broker", Mosquitto(tmp_path).access.url], "check that it is running"),
        (["--join", "idlecast1.abc"], "damaged"),
    ]:
        with pytest.raises(Failure, match=words):
            CliRunner().invoke(pick, ["--duration", "1h", *arguments], catch_exceptions=False)
