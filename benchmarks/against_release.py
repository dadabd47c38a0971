"""The agent's memory, a forecast's time and size, and replay's time, beside those of a release from git's history.

python -m benchmarks.against_release TRACE [ROUNDS]
"""

import resource
import shutil
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.footprint import MIB, enrolled_with_a_year
from tests.compatibility.versions import CURRENT, RELEASES, released
from tests.support.processes import run

SETTLE_S = 45
ONE_FORECAST = Path(__file__).resolve().parent / "auto/one_forecast.py"


def agent_mib(versions, folder):
    """Side by side, each with the same year of history and a TLS connection."""
    with ExitStack() as stack:
        data_dir = stack.enter_context(enrolled_with_a_year(folder, int(time.time())))
        agents = {}
        for name, version in versions.items():
            copy = shutil.copytree(data_dir, folder / name, ignore=shutil.ignore_patterns("identity.json"))
            token = run("enroll", "--data-dir", folder / "collector").stdout
            agents[name] = stack.enter_context(version.start("agent", "--join", "-", data_dir=copy, stdin=token))
        for agent in agents.values():
            agent.reports(lambda report: report.forecast and report.connection.waiting == 0)
        time.sleep(SETTLE_S)
        return {name: psutil.Process(agent.child.pid).memory_info().rss / MIB for name, agent in agents.items()}


def replay_s(version, trace):
    """On every core, as a user runs it: the time taken, and the CPU time of all its processes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began_s = time.monotonic()
    version.run("replay", trace, "--forecasts", "/dev/null", timeout_s=3600)
    elapsed_s = time.monotonic() - began_s
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return elapsed_s, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(trace, rounds="1"):
    latest = list(RELEASES)[-1]
    versions = {latest: released(latest), "now": CURRENT}
    with tempfile.TemporaryDirectory() as scratch:
        memory = agent_mib(versions, Path(scratch))
    times_s = {name: [] for name in versions}
    for _ in range(int(rounds)):
        for name, version in versions.items():
            times_s[name].append(replay_s(version, Path(trace).resolve()))
    forecasts = {name: version.python(ONE_FORECAST) for name, version in versions.items()}
    rows = {"Agent, resident MiB": memory}
    for key, what in (("ms", "Forecast, CPU ms"), ("bytes", "Forecast, bytes")):
        rows[what] = {name: figures[key] for name, figures in forecasts.items()}
    for column, what in enumerate(("Replay, seconds", "Replay, CPU seconds")):
        rows[what] = {name: statistics.median(each[column] for each in rounds_s) for name, rounds_s in times_s.items()}
    print(f"| | {latest} | Now | Ratio |\n|---|---|---|---|")
    for what, figures in rows.items():
        print(f"| {what} | {figures[latest]:.1f} | {figures['now']:.1f} | {figures['now'] / figures[latest]:.3f} |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
