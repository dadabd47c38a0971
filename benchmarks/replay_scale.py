"""How replay's time and memory grow with the trace and shrink with jobs, and what a host-year costs."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import psutil

from benchmarks.papers.common import print_table
from idlecast.collector.replay.one_host import ReplayOptions
from idlecast.collector.replay.run import replay_fleet
from idlecast.collector.replay.synthetic import HABITS, synthetic_history
from idlecast.collector.traces.canonical import iso_times
from idlecast.collector.traces.reading import read_hosts
from idlecast.models.history import DAY, STATE_NAMES, Floats, Ints

HOSTS, DAYS, START_S = 67, 728, 1_704_067_200  # the size of library-pcs
SEKMA_HOST_YEARS = 22_424


def interleaved_rows() -> tuple[Ints, Ints, Ints]:
    """The host, time and state of a synthetic fleet's rows, in time order as a server would log them."""
    kinds = list(HABITS)
    histories = [synthetic_history(kinds[n % 4], n, START_S, START_S + DAYS * DAY) for n in range(HOSTS)]
    rows = np.hstack([(np.full(len(h.states), n), h.times_s, h.states) for n, h in enumerate(histories)])
    hosts, times_s, states = rows[:, np.argsort(rows[1], kind="stable")]
    return hosts, times_s, states


def write_copies(path: Path, rows: tuple[Ints, Ints, Ints], copies: int) -> None:
    hosts, times_s, states = rows
    with path.open("w") as file:
        file.write("host,time,state\n")
        for host, stamp, state in zip(hosts.tolist(), iso_times(times_s, 0 * times_s), states.tolist(), strict=True):
            rest = f"-{host},{stamp.decode()},{STATE_NAMES[state]}\n"
            file.writelines(f"{copy}{rest}" for copy in range(copies))


def clocks_s() -> Floats:
    """Wall time, the CPU time of finished children, and that of the whole machine."""
    machine = psutil.cpu_times()
    busy_s = sum(machine) - machine.idle - getattr(machine, "iowait", 0)
    return np.array([time.perf_counter(), sum(os.times()[2:4]), busy_s])


def measure(command: list[str]) -> tuple[float, float, float, float]:
    """Wall seconds, the peak MiB and CPU seconds of the command with its workers, and the CPU seconds of all else."""
    began_s, peak = clocks_s(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(part.memory_info().rss for part in (child, *child.children())))
            with suppress(psutil.TimeoutExpired):
                child.wait(0.2)
    if child.returncode:
        sys.exit(f"{' '.join(command)} failed")
    wall_s, cpu_s, machine_s = clocks_s() - began_s
    return wall_s, peak / 2**20, cpu_s, machine_s - cpu_s


def scale(model: str, sizes: list[int]) -> None:
    rows, results = interleaved_rows(), {}
    with tempfile.TemporaryDirectory() as folder:
        for copies in sizes:
            write_copies(trace := Path(folder, "trace.csv"), rows, copies)
            for jobs in (1, 2):
                arguments = ["replay", str(trace), "--model", model, "--jobs", str(jobs)]
                results[copies, jobs] = measure([sys.executable, "-m", "idlecast.cli", *arguments])
    table = []
    for (copies, jobs), (wall_s, mib, cpu_s, others_s) in results.items():
        (least_s, least_mib, *_), alone_s = results[sizes[0], jobs], results[copies, 1][0]
        figures = (wall_s, mib, wall_s / least_s, mib / least_mib, alone_s / wall_s, cpu_s, others_s)
        table.append([copies * HOSTS, f"{copies * len(rows[0]):,}", jobs, *(f"{figure:.2f}" for figure in figures)])
    headings = ["hosts", "rows", "jobs", "s", "MiB", "x time", "x memory", "speed-up", "CPU s", "others' CPU s"]
    print_table(f"replay --model {model}", headings, table)


def cost(trace: Path) -> None:
    hosts, table = list(islice(read_hosts([trace]), 0, None, 8)), []
    for model in ("by-age", "auto", "ps"):
        began_s = time.process_time()
        host_years = replay_fleet(hosts, ReplayOptions((model,))).host_years
        each_s = (time.process_time() - began_s) / host_years
        table.append([model, f"{each_s:.3f}", f"{each_s * SEKMA_HOST_YEARS / 3600:.1f}"])
    headings = ["model", "CPU s per host-year", f"CPU hours for {SEKMA_HOST_YEARS:,} host-years"]
    print_table(f"{len(hosts)} hosts of {trace.name}, with baselines and scoring", headings, table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("scale", "cost"))
    parser.add_argument("--model", default="by-age")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 10], help="in multiples of library-pcs")
    parser.add_argument("--trace", type=Path, default=Path("../shared/traces/library-pcs.csv.gz"))
    arguments = parser.parse_args()
    if arguments.part == "scale":
        scale(arguments.model, arguments.sizes)
    else:
        cost(arguments.trace)


if __name__ == "__main__":
    main()
