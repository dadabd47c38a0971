"""`replay --publish` and `up --demo`, through real brokers to a real collector."""

import json
import time

from idlecast.collector.replay.played_host import host_id
from idlecast.protocol.access import Access
from idlecast.protocol.messages import Forecast, HistoryBatch, Status, decode
from idlecast.protocol.topics import check_id, parse_topic
from tests.support.brokers import connected
from tests.support.processes import Process, collected_records, get_json, run
from tests.support.waiting import wait_until

START = 1_388_534_400  # 2014-01-01
TRACE = """host,time,state
Lab/1 #+,2014-01-01T01:00:00+01:00,idle
Lab/1 #+,2014-01-01T03:00:00+01:00,busy
Lab/1 #+,2014-01-01T03:30:00+01:00,off
Lab/1 #+,2014-01-01T05:00:00+01:00,idle
Lab/1 #+,2014-01-01T07:00:00+01:00,unknown
steady,2014-01-01T00:00:00+00:00,idle
steady,2014-01-01T06:00:00+00:00,unknown
"""


def test_any_name_gives_a_safe_id_of_its_own():
    names = ["a", "A", "a/", "a#", "é", "", "-", "x" * 99, "x" * 98]
    assert len({check_id("host", host_id(name)) for name in names}) == len(names) and host_id("vm-1") == "vm-1"


def test_a_trace_plays_as_agents_and_stays_out_of_the_live_fleet(tmp_path, broker):
    (trace := tmp_path / "trace.csv").write_text(TRACE)
    url, lab = broker.access.url, host_id("Lab/1 #+")
    flags = ["--broker", url, "--http-port", 0, "--fleet", "replay-lab"]
    with (
        Process("collector", *flags, data_dir=tmp_path / "collector") as collector,
        connected(Access(url), "idlecast/v1/+/+/+") as reader,
    ):
        collector.until(collector.is_healthy, "its broker")
        done = run("replay", trace, "--publish", url, "--speed", 10000, "--fleet", "replay-lab")
        assert "a collector holds all their history" in done.stdout
        collector.lists(lab, label="Lab/1 #+")
        assert get_json(f"{collector.url}/api/v1/hosts")["now"] < time.time() - 10 * 365 * 86400
        records = collected_records(collector.data_dir, lab, "replay-lab")
        wait_until(lambda: sum(b'"lost"' in message.payload for message in reader.received) == 2)

    assert [(r[1] - START, r[3]) for r in records if r[0] == "spell"] == [
        (0, "idle"), (7200, "busy"), (9000, "off"), (14400, "idle"),
    ]  # fmt: skip
    assert [r[3] for r in records if r[0] == "hour"] == [1, 1, 0, 0, 1, 1]
    kinds, said = {"status": Status, "forecast": Forecast, "history": HistoryBatch}, []
    for message in reader.received:
        topic = parse_topic(message.topic)
        assert topic.fleet == "replay-lab"
        if topic.host == lab and topic.leaf in kinds:
            said.append(decode(kinds[topic.leaf], topic, message.payload))
    assert [m.status for m in said if isinstance(m, Status)] == ["online", "stopped", "online", "lost"]
    changes = {m.issued_at - START: m.now.state for m in said if isinstance(m, Forecast) and m.now.since == m.issued_at}
    assert changes == {0: "idle", 7200: "busy", 14400: "idle"}
    assert all(m.plans is not None for m in said if isinstance(m, Forecast))


def test_a_coordinator_picks_on_the_replayed_clock(tmp_path, mosquitto):
    (trace := tmp_path / "trace.csv").write_text(TRACE)
    url = mosquitto.access.url
    assert "name it replay-default" in run("replay", trace, "--publish", url, "--fleet", "default", status=2).stderr
    with Process("replay", trace, "--publish", url, "--speed", 5, "--skip", "130m") as player:
        player.says("Playing 2 hosts")
        pick = ["pick", "--duration", "5m", "--broker", url, "--json", "--data-dir", tmp_path]
        picked = player.until(lambda: json.loads(run(*pick, "--fleet", "replay-default").stdout)["hosts"], "a pick")
        assert [row["host"] for row in picked] == ["steady"]
        assert json.loads(run(*pick).stdout)["hosts"] == []
        player.stop()


def test_the_demo_fills_the_pages_with_labelled_hosts_in_a_fleet_of_its_own(tmp_path):
    with Process("up", "--demo", "--mqtt-port", 0, "--http-port", 0, data_dir=tmp_path / "data") as up:
        up.lists("demo-server-1", synthetic=True, learning=False)
        up.lists(up.reports().host, synthetic=False)
        up.until(lambda: len(collected_records(up.data_dir, "demo-office-1", "demo")) > 28 * 24, "weeks of history")
        assert all(row["label"].startswith("Synthetic") for row in up.hosts().values() if row["synthetic"])
        up.stop()
    assert not (up.data_dir / "collector-default.db").exists()
