"""The resident agent's memory, CPU time and writes, with a year of history, beside other monitors.

    python -m benchmarks.footprint beside-node-exporter [MINUTES [EXTRA_PROCESSES]]
    python -m benchmarks.footprint beside-glances [MINUTES]
    python -m benchmarks.footprint days [DAYS [FORECAST_EVERY_S]]

Linux only. The first needs `prometheus-node-exporter` on the PATH.
All runs use a real collector, and the embedded broker with TLS.
"""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import psutil

from benchmarks.hurried_life import MIB, SAMPLE_EVERY_S, usage
from idlecast.agent.identity import new_identity
from idlecast.agent.refit import refit_store
from idlecast.agent.report import REPORT_FILE, read_report
from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.store import AgentStore
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.history import DAY
from idlecast.protocol.access import Token
from idlecast.protocol.messages import PUBLISH_EVERY_S
from idlecast.runtime.children import tied_to_parent
from tests.support.brokers import Mosquitto, connected
from tests.support.chaos import UNLIMITED
from tests.support.linux_tree import GAMEPAD, KEYBOARD, MOUSE, POWER_BUTTON, LinuxTree
from tests.support.machine import record_offline
from tests.support.processes import ROOT, Process, environment, run
from tests.support.waiting import free_port, is_listening, wait_until

# Left on, these would reach beyond this machine.
GLANCES_PLUGINS_OFF = "cloud,containers,ip,ports,vms"
AGENT_UNDER_ROOT = """
import functools, os, pathlib, sys
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
from idlecast.cli.main import main
from idlecast.runtime.footprint import import_libraries_lightly, keep_heap_small
keep_heap_small()
import_libraries_lightly()
from idlecast.agent import agent
agent.Sensors = functools.partial(agent.Sensors, root=pathlib.Path(sys.argv.pop(1)))
main()
"""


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


def compare(
    processes: dict[str, psutil.Process], minutes: float, every_ten_s: Callable[[], None] | None = None
) -> None:
    time.sleep(30)
    before, started_s = {name: usage(process) for name, process in processes.items()}, time.monotonic()
    most_rss = dict.fromkeys(processes, 0)
    ticks = 0
    while (elapsed_s := time.monotonic() - started_s) < minutes * 60:
        most_rss = {name: max(most_rss[name], process.memory_info().rss) for name, process in processes.items()}
        if every_ten_s and ticks % 10 == 0:
            every_ten_s()
        ticks += 1
        time.sleep(max(started_s + ticks - time.monotonic(), 0))
    for name, process in processes.items():
        cpu_s, written = (now - then for now, then in zip(usage(process), before[name], strict=True))
        print(
            f"{name:13} {most_rss[name] / MIB:5.1f} MiB  {cpu_s / elapsed_s * 60:.3f} CPU s a minute "
            f"({cpu_s / elapsed_s:.3%} of a core)  {written / elapsed_s * DAY / 1e6:.1f} MB written a day"
        )


def beside_glances(folder: Path, minutes: float = 15) -> None:
    with (
        enrolled_with_a_year(folder, int(time.time())) as data_dir,
        Process("agent", data_dir=data_dir) as agent,
        glances(folder) as peer,
    ):
        agent.reports(lambda report: report.forecast and report.connection.waiting == 0)
        compare({"idlecast": psutil.Process(agent.child.pid), "Glances": peer}, minutes)
        answers_s = []
        for _ in range(11):
            started_s = time.monotonic()
            run("status", "--data-dir", data_dir)
            answers_s.append(time.monotonic() - started_s)
        print(f"status    median {statistics.median(answers_s):.2f} s, slowest of 11 {max(answers_s):.2f} s")


@contextmanager
def background(*command: object) -> Iterator[psutil.Process]:
    quiet = subprocess.DEVNULL
    child = psutil.Popen(list(map(str, command)), stdout=quiet, stderr=quiet, preexec_fn=tied_to_parent())
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def desktop_root(folder: Path, stack: ExitStack) -> Path:
    """The real `/proc` and terminals, with the files of a desktop's hardware and of BOINC, which a server lacks."""
    tree = LinuxTree(folder)
    tree.remove("proc")
    (tree.root / "proc").symlink_to("/proc")
    for number, keys in enumerate([KEYBOARD, KEYBOARD, MOUSE, GAMEPAD, *[POWER_BUTTON] * 12]):
        stack.enter_context(tree.plug_in(f"event{number}", keys))
    (tree.root / "dev/pts").symlink_to("/dev/pts")
    supplies = {"AC/type": "Mains", "AC/online": 1, "BAT0/type": "Battery", "hidpp_battery_0/scope": "Device"}
    tree.write({f"sys/class/power_supply/{name}": text for name, text in supplies.items()})
    tree.write({"sys/class/drm/renderD128/dev": "226:128", "sys/class/drm/card0/device/gpu_busy_percent": 3})
    for name in ["boinc-client", *(f"other-{number}" for number in range(40))]:
        tree.cgroup(f"system.slice/{name}.service")
    return tree.root


def compile_source() -> None:
    """As pip does on installing. An agent that compiles its source at start-up keeps a larger heap."""
    for package in ("agent", "cli", "collector", "models", "protocol", "runtime"):
        compileall.compile_dir(ROOT / package, quiet=1)


def beside_node_exporter(folder: Path, minutes: float = 15, extra_processes: float = 300) -> None:
    exporter = shutil.which("prometheus-node-exporter") or sys.exit("install prometheus-node-exporter first")
    port = free_port()
    compile_source()
    with ExitStack() as stack:
        data_dir = stack.enter_context(enrolled_with_a_year(folder, int(time.time())))
        for _ in range(int(extra_processes)):
            stack.enter_context(background("sleep", "infinity"))
        # The command as installed, with nothing changed but the root under which its sensors look.
        launcher = [sys.executable, "-c", AGENT_UNDER_ROOT, desktop_root(folder, stack)]
        command = [*map(str, launcher), "agent", "--data-dir", str(data_dir)]
        agent = psutil.Popen(command, env=environment(policy="desktop"), preexec_fn=tied_to_parent())
        stack.callback(agent.wait)
        stack.callback(agent.kill)
        peer = stack.enter_context(background(exporter, f"--web.listen-address=127.0.0.1:{port}"))
        wait_until(lambda: is_listening(port) and (data_dir / REPORT_FILE).exists())
        wait_until(lambda: read_report(data_dir, time.time()).connection.waiting == 0)
        scraper = stack.enter_context(closing(HTTPConnection("127.0.0.1", port)))

        def scrape() -> None:
            scraper.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})  # as Prometheus asks
            response = scraper.getresponse()
            assert response.read() and response.status == 200

        compare({"idlecast": agent, "node_exporter": peer}, minutes, scrape)
        report = read_report(data_dir, time.time())
        assert (report.policy, report.problems) == ("desktop", ()), report.problems
        print(f"{len(psutil.pids())} processes; load average {os.getloadavg()[0]:.1f}; the host is {report.state}")


def days_on_end(folder: Path, days: float = 30, forecast_every_s: float = PUBLISH_EVERY_S) -> None:
    start_s = (int(time.time()) - int(days + 1) * DAY) // SAMPLE_EVERY_S * SAMPLE_EVERY_S
    trace = synthetic_history("office", 2, start_s, start_s + int(days * DAY))
    states = trace.state_at(range(start_s, trace.end_s, SAMPLE_EVERY_S)).astype("uint8").tobytes()
    (folder / "states").write_bytes(states)
    print(f"{len(trace.states) / days:.0f} spells a day", flush=True)
    compile_source()
    with enrolled_with_a_year(folder, start_s) as data_dir:
        child = [sys.executable, "-m", "benchmarks.hurried_life", data_dir, folder / "states", start_s]
        subprocess.run([str(word) for word in (*child, int(forecast_every_s))], check=True)


RUNS = {"beside-node-exporter": beside_node_exporter, "beside-glances": beside_glances, "days": days_on_end}

if __name__ == "__main__":
    match sys.argv[1:]:
        case [name, *numbers] if name in RUNS:
            with tempfile.TemporaryDirectory() as scratch:
                RUNS[name](Path(scratch), *map(float, numbers))
        case _:
            sys.exit(__doc__)
