"""The resident agent's memory, CPU time and writes, with a year of history, beside Glances exporting to MQTT.

    python -m benchmarks.footprint beside-glances [MINUTES]
    python -m benchmarks.footprint month [DAYS]

Linux only. Both runs use a real collector, and the embedded broker with TLS.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from idlecast.agent.agent import Agent
from idlecast.agent.identity import new_identity, read_identity
from idlecast.agent.refit import refit_store
from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.store import AgentStore
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.history import BUSY, DAY, OFF
from idlecast.protocol.access import Token
from idlecast.protocol.messages import PUBLISH_EVERY_S
from idlecast.runtime.footprint import keep_heap_small, settle_heap
from tests.support.brokers import Mosquitto, connected
from tests.support.chaos import UNLIMITED
from tests.support.machine import Machine, record_offline
from tests.support.processes import Process, run
from tests.support.waiting import wait_until

MIB = 2**20
# Left on, these would reach beyond this machine.
GLANCES_PLUGINS_OFF = "cloud,containers,ip,ports,vms"


@contextmanager
def enrolled_with_a_year(folder: Path, end_s: int) -> Iterator[Path]:
    flags = ["--require-login", "--mqtt-port", 0, "--http-port", 0]
    with Process("collector", *flags, data_dir=folder / "collector", **UNLIMITED) as collector:
        record_offline(data_dir := folder / "agent", synthetic_history("office", 1, end_s - 365 * DAY, end_s))
        with closing(AgentStore(data_dir)) as store:
            store.prune(400)
            assert refit_store(store, ResolvedSettings.of(AgentSettings(data_dir=data_dir)).forecaster) == []
        collector.says("Dashboard")
        new_identity(data_dir, Token.parse(run("enroll", "--data-dir", collector.data_dir).stdout))
        yield data_dir


def usage(process: psutil.Process) -> tuple[float, int]:
    """CPU seconds and bytes sent to the disk, ended children included."""
    return sum(process.cpu_times()[:4]), process.io_counters().write_bytes


@contextmanager
def glances(folder: Path) -> Iterator[psutil.Process]:
    with Mosquitto(folder) as broker:
        config = folder / "glances.conf"
        config.write_text(f"[mqtt]\nhost=127.0.0.1\nport={broker.port}\ntls=false\npassword=none\n")
        flags = ["--quiet", "--export", "mqtt", "--disable-check-update", "--disable-plugin", GLANCES_PLUGINS_OFF]
        child = psutil.Popen([sys.executable, "-m", "glances", "-C", config, *flags], stdin=subprocess.DEVNULL)
        try:
            with connected(broker.access, "glances/+/cpu/total") as reader:
                wait_until(lambda: reader.received, "Glances to export")
            yield child
        finally:
            child.kill()


def beside_glances(folder: Path, minutes: float = 15) -> None:
    with (
        enrolled_with_a_year(folder, int(time.time())) as data_dir,
        Process("agent", data_dir=data_dir) as agent,
        glances(folder) as peer,
    ):
        agent.reports(lambda report: report.forecast and report.connection.waiting == 0)
        processes = {"idlecast": psutil.Process(agent.child.pid), "Glances": peer}
        time.sleep(30)
        before, started_s = {name: usage(process) for name, process in processes.items()}, time.monotonic()
        most_rss = dict.fromkeys(processes, 0)
        while (elapsed_s := time.monotonic() - started_s) < minutes * 60:
            most_rss = {name: max(most_rss[name], process.memory_info().rss) for name, process in processes.items()}
            time.sleep(1)
        for name, process in processes.items():
            cpu_s, written = (now - then for now, then in zip(usage(process), before[name], strict=True))
            print(
                f"{name:9} {most_rss[name] / MIB:5.1f} MiB  {cpu_s / elapsed_s * 60:.3f} CPU s a minute "
                f"({cpu_s / elapsed_s:.3%} of a core)  {written / elapsed_s * DAY / 1e6:.1f} MB written a day"
            )
        answers_s = []
        for _ in range(11):
            started_s = time.monotonic()
            run("status", "--data-dir", data_dir)
            answers_s.append(time.monotonic() - started_s)
        print(f"status    median {statistics.median(answers_s):.2f} s, slowest of 11 {max(answers_s):.2f} s")


def month(folder: Path, days: float = 30) -> None:
    start_s = (int(time.time()) - int(days + 1) * DAY) // 10 * 10
    with enrolled_with_a_year(folder, start_s) as data_dir:
        # A process of its own, whose heap holds nothing left over from making the year.
        child = [sys.executable, "-m", "benchmarks.footprint", "live-through", data_dir, start_s, days]
        subprocess.run([str(word) for word in child], check=True)


def live_through(data_dir: Path, start_s: int, days: float) -> None:
    """Every job of the real agent, refit children and acks included, with only the waiting left out."""
    keep_heap_small()
    trace = synthetic_history("office", 2, start_s, start_s + int(days * DAY))
    states = trace.state_at(range(start_s, trace.end_s, 10)).astype("uint8").tobytes()
    machine, settings, identity = Machine(start_s), AgentSettings(data_dir=data_dir), read_identity(data_dir)
    agent, me = Agent(settings, identity.host, identity.token.access, machine.sensors(settings)), psutil.Process()
    agent.publisher.connection.start_or_fail(30)
    settle_heap()
    cpu_before_s, written_before = usage(me)
    rss_mib, child_mib = [], 0.0
    for tick, state in enumerate(states, 1):
        machine.sleep(10) if state == OFF else machine.run(10, 60 + tick % 31 if state == BUSY else tick % 7)
        with agent.lock:
            if state != OFF:
                agent.sample()
                agent.maintain()
                if tick % (PUBLISH_EVERY_S // 10) == 0:
                    agent.publish()
        while agent.refitter.running() or agent.publisher.awaits_ack():
            for child in me.children():
                child_mib = max(child_mib, child.memory_info().rss / MIB)
            time.sleep(0.01)
        if tick % (DAY // 10) == 0:
            rss_mib.append(me.memory_info().rss / MIB)
    cpu_s, written = usage(me)
    assert agent.refitter.problem is None
    agent.close()
    print("growth in MiB since day 1:", " ".join(f"{mib - rss_mib[0]:+.1f}" for mib in rss_mib))
    print(
        f"{(written - written_before) / days / 1e6:.1f} MB written a day; {len(trace.states) / days:.0f} spells a day"
    )
    print(f"{(cpu_s - cpu_before_s) / days:.1f} CPU s a day, of which refits {sum(me.cpu_times()[2:4]) / days:.1f}")
    print(f"the largest refit child held {child_mib:.0f} MiB")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["live-through", data_dir, start_s, days]:
            live_through(Path(data_dir), int(start_s), float(days))
        case [("beside-glances" | "month") as name, *length]:
            with tempfile.TemporaryDirectory() as scratch:
                (month if name == "month" else beside_glances)(Path(scratch), *map(float, length))
        case _:
            sys.exit(__doc__)
