"""Real processes that reach their broker by wss:// through a real proxy."""

import json

from msgspec.structs import replace

from idlecast.agent.publish_targets import read_targets, write_targets
from idlecast.protocol.access import Token
from tests.support.processes import Process, run
from tests.support.proxies import PROXY_PASSWORD, Tinyproxy, clear_proxy_variables
from tests.support.waiting import free_port
from tests.whole.test_played_fleets import TRACE


def test_a_host_joins_is_picked_and_is_forgotten_through_a_proxy(tmp_path, monkeypatch):
    clear_proxy_variables(monkeypatch)
    hub = tmp_path / "collector"
    folder = tmp_path / "agent"
    ports = ("--mqtt-port", 0, "--http-port", 0, "--wss-port", 0)
    with Tinyproxy(tmp_path) as proxy, Process("collector", *ports, "--require-login", data_dir=hub) as collector:
        url = collector.says(r"WebSocket +(\S+)")[1]
        token = run("enroll", "--data-dir", hub).stdout
        coordinator = run("enroll", "--wss", "--role", "coordinator", "--data-dir", hub).stdout
        host = Token.parse(token).host
        address = Token.parse(coordinator).access.address()

        joining = ("agent", "--join", "-", "--broker", url)
        with Process(*joining, data_dir=folder, script={}, stdin=token, proxy=proxy.url) as agent:
            collector.lists(host, state="idle")
            agent.reports(lambda report: report.connection.acknowledged_at)
            assert proxy.tunnels(*address) == 1

            asking = ("pick", "--duration", "1m", "--join", "-", "--json", "--data-dir", hub)
            picked = run(*asking, stdin=coordinator, env={"HTTPS_PROXY": proxy.url})
            assert [pick["host"] for pick in json.loads(picked.stdout)["hosts"]] == [host]
            assert proxy.tunnels(*address) == 2

            status = run("status", "--json", "--data-dir", folder, proxy=proxy.url)
            wrong = f"http://volunteer:not-{PROXY_PASSWORD}@127.0.0.1:{proxy.port}"
            doctor = run("doctor", "--broker", url, "--data-dir", folder, proxy=wrong, status=None)
            assert "refused the proxy login" in " ".join(doctor.stdout.split())
            agent.stop()

        # As if it had first joined where mqtts:// got through, and had last run with no proxy.
        (latest,) = read_targets(folder)
        direct = replace(latest, access=replace(latest.access, proxy=None))
        blocked = replace(direct, access=replace(direct.access, url=f"mqtts://127.0.0.1:{free_port()}"))
        write_targets(folder, [blocked, direct])
        before = proxy.tunnels(*address)
        forgotten = run("forget", "--yes", "--data-dir", folder, proxy=proxy.url)
        assert f"has erased host {host}" in forgotten.stdout
        assert proxy.tunnels(*address) == before + 1

        (trace := tmp_path / "trace.csv").write_text(TRACE)
        replay = run("enroll", "--role", "replay", "--fleet", "replay-lab", "--data-dir", hub).stdout
        with Process("replay", trace, "--publish", url, "--join", "-", stdin=replay, proxy=proxy.url) as player:
            player.says("Playing 2 hosts")
        assert proxy.tunnels(*address) == before + 2
    assert PROXY_PASSWORD not in agent.output + status.stdout + doctor.stdout + doctor.stderr
