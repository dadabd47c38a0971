"""Turnaround and waste of real job logs under each policy, what forecasts add, and how the replay's cost grows."""

import argparse
import csv
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.papers.common import print_table
from benchmarks.replay_scale import measure
from idlecast.collector.replay.workload.alignment import aligned
from idlecast.collector.replay.workload.host_updates import FleetUpdates, host_updates, with_idle_starts
from idlecast.collector.replay.workload.job_log import JobLog
from idlecast.collector.replay.workload.reading import read_job_log
from idlecast.collector.replay.workload.rules import ForecastRule, NightsRule, PresentHosts, ReactiveRule
from idlecast.collector.replay.workload.simulation import Simulation
from idlecast.collector.traces import read_trace
from idlecast.collector.traces.canonical import iso_times
from idlecast.collector.traces.options import ReadOptions
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE
from idlecast.fleet.scheduling.run_times import LENGTHS_S
from idlecast.models.history import HOUR, STATE_NAMES, UNKNOWN, WEEK, ceil_div
from idlecast.models.promises import remaining_idle
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward
from tests.support.shared import SHARED

SUSPEND_S = 2 * HOUR
WEEKS_AFTER_LAST_JOB = 2
COPY_DELAY_S = 337  # so that the copies of a fleet do not all change state in the same second
CTC, KTH = (f"workloads/{name}-jobs.csv.gz" for name in ("ctc", "kth"))
LPC = "samples/lpc-egee-head.swf.gz"
LIBRARY = "traces/library-pcs.csv.gz"


class Pairing(NamedTuple):
    jobs: str
    trace: str
    hosts: slice = slice(None)
    """Of the trace's, sorted by name."""
    first_week: int | None = None
    """Of the trace, in which the log is made to begin."""


PAIRINGS = {
    "ctc": Pairing(CTC, "workloads/ctc-hosts.csv.gz"),
    "kth": Pairing(KTH, "workloads/kth-hosts.csv.gz"),
    # No constant of the policy was chosen on the rest.
    "kth-library": Pairing(KTH, LIBRARY, slice(40, 54), 70),
    "lpc-library": Pairing(LPC, LIBRARY, slice(24, 64), 12),
    "kth-relays": Pairing(KTH, "traces/relays.csv.gz", slice(0, 8), 2),
}


class AverageCurveRule(ForecastRule):
    """The same policy with no forecasts: every host has, at every hour, the true mean curve of the whole trace."""

    def __init__(self, histories):
        super().__init__("auto", len(histories), DEFAULT_MIN_CHANCE)
        outcomes = [remaining_idle(history, hourly_origins_s(history)) for history in histories.values()]
        remaining_s, censored = (np.concatenate(parts) for parts in zip(*outcomes, strict=True))
        lasted = (remaining_s[:, None] >= LENGTHS_S).sum(axis=0)
        ended = ((remaining_s[:, None] < LENGTHS_S) & ((remaining_s > 0) & ~censored)[:, None]).sum(axis=0)
        self._curve = lasted / (lasted + ended)

    def chances(self, hosts, now_s):
        return np.tile(self._curve, (len(hosts), 1))


def hourly_origins_s(history):
    return np.arange(ceil_div(history.born_s, HOUR) * HOUR, history.end_s, HOUR)


def read_pairing(pairing):
    histories = dict(sorted(read_trace(SHARED / pairing.trace).items())[pairing.hosts])
    jobs = read_job_log(SHARED / pairing.jobs, ReadOptions()).jobs
    if pairing.first_week is not None:
        start_s = min(history.born_s for history in histories.values()) + pairing.first_week * WEEK
        moved_s = ceil_div(start_s - jobs[0].submit_s, WEEK) * WEEK
        last_s = max(history.end_s for history in histories.values()) - WEEKS_AFTER_LAST_JOB * WEEK
        jobs = [job._replace(submit_s=job.submit_s + moved_s) for job in jobs if job.submit_s + moved_s < last_s]
        end_s = jobs[-1].submit_s + WEEKS_AFTER_LAST_JOB * WEEK
        histories = {name: h.until(min(end_s, h.end_s)) for name, h in histories.items() if h.born_s < end_s}
    return histories, jobs


def outcomes_of(histories, jobs):
    """By policy. The hosts forecast once, and every policy hears the same."""
    with closing(FleetUpdates()) as fleet:
        for name, history in histories.items():
            origins_s = with_idle_starts(history, hourly_origins_s(history))
            forecasts = {"auto": walk_forward(get_model("auto", "state"), history, origins_s)}
            fleet.add_host(name, host_updates(history, origins_s, forecasts))
        log, _ = aligned(JobLog(jobs), fleet.clocks[fleet.hosts[0]], fleet.start_s, fleet.end_s, 0)
        simulations = {}
        for suffix, suspend_s in (("", 0), (", suspending", SUSPEND_S)):
            rules = {
                "`reactive`": ReactiveRule(),
                "`nights`": NightsRule(),
                "One average curve": AverageCurveRule(histories),
                "`auto`": ForecastRule("auto", len(histories), DEFAULT_MIN_CHANCE),
            }
            for name, rule in rules.items():
                simulations[name + suffix] = Simulation(log.jobs, PresentHosts(len(histories), 1), rule, suspend_s)
        for day in fleet.days():
            for simulation in simulations.values():
                simulation.advance(day)
        return {name: simulation.outcome(fleet.end_s) for name, simulation in simulations.items()}


def quality(names):
    for name in names:
        histories, jobs = read_pairing(PAIRINGS[name])
        outcomes = outcomes_of(histories, jobs)
        reactive = outcomes["`reactive`"]
        rows = []
        for policy, outcome in outcomes.items():
            figures = ("mean_turnaround_h", "median_turnaround_h", "p95_turnaround_h", "wasted_h")
            hours = [(getattr(outcome, figure), getattr(reactive, figure)) for figure in figures]
            cells = [f"{ours:,.1f} h" if outcome is reactive else f"{ours / theirs:.3f}" for ours, theirs in hours]
            rows.append([policy, *cells, f"{outcome.finished_share:.1%}", outcome.never_started])
        title = f"{name}: {len(jobs):,} jobs on {len(histories)} hosts. All but `reactive` are divided by its hours."
        print_table(
            title, ["Policy", "Mean", "Median", "95th percentile", "Waste", "Work finished", "Never started"], rows
        )


def write_copies(folder, histories, jobs, copies):
    """Each copy has its own hosts and users, and they all share one queue."""
    with (folder / "hosts.csv").open("w") as hosts_file, (folder / "jobs.csv").open("w") as jobs_file:
        host_rows, job_rows = csv.writer(hosts_file), csv.writer(jobs_file)
        host_rows.writerow(["host", "time", "state"])
        job_rows.writerow(["job", "user", "submit", "run_s", "limit_s"])
        for copy in range(copies):
            delay_s = copy * COPY_DELAY_S
            for name, history in histories.items():
                times_s = np.append(history.times_s, history.end_s)
                times = iso_times(times_s + delay_s, history.clock.offset_at(times_s))
                changes = zip(times, [*history.states, UNKNOWN], strict=True)
                host_rows.writerows([f"{name}-{copy}", time.decode(), STATE_NAMES[state]] for time, state in changes)
            job_rows.writerows(
                [f"{job.id}-{copy}", f"{job.user}-{copy}", job.submit_s + delay_s, job.run_s, job.limit_s]
                for job in jobs
            )


def growth(names):
    for name in names:
        histories, jobs = read_pairing(PAIRINGS[name])
        rows = []
        for copies in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                write_copies(Path(folder), histories, jobs, copies)
                words = [f"{folder}/hosts.csv", "--workload", f"{folder}/jobs.csv", "--suspend", "2h", "--jobs", "1"]
                wall_s, peak_mib, cpu_s, _ = measure([sys.executable, "-m", "idlecast.cli", "replay", *words])
            rows.append([copies * len(jobs), copies * len(histories), round(wall_s), round(cpu_s), round(peak_mib)])
        title = f"{name}: ten times the jobs and hosts take {rows[1][3] / rows[0][3]:.1f} times the CPU time."
        print_table(title, ["Jobs", "Hosts", "Wall s", "CPU s", "MiB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["quality", "growth"])
    parser.add_argument("pairings", nargs="+", choices=PAIRINGS)
    given = parser.parse_args()
    {"quality": quality, "growth": growth}[given.part](given.pairings)
