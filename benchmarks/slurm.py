"""The Slurm bridge with 1,000 nodes and 10,000 waiting jobs: `.ci/only-loopback python -m benchmarks.slurm`.

The slurmctld is real. With no slurmd, it takes the nodes to be powered down, and the jobs that it gives them never end.
"""

import os
import random
import re
import resource
import tempfile
import time
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path

import click
import numpy as np
import psutil

from benchmarks.collector.fleet import forecast_message, host_id, status_message, topic
from benchmarks.collector.wire import Wire
from idlecast.client import Fleet
from idlecast.client.slurm.bridge import Bridge
from idlecast.client.slurm.commands import Slurm
from idlecast.client.slurm.settings import BridgeSettings
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.nats_config import Listener
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE
from idlecast.models.history import MINUTE, WEEK
from idlecast.protocol.messages import PUBLISH_EVERY_S, encode
from idlecast.protocol.standing import Standing
from idlecast.protocol.topics import STANDING
from tests.support.processes import Process
from tests.support.slurm_cluster import Cluster
from tests.support.waiting import wait_until

RETURNS_A_SECOND = 2
TASKS_AN_ARRAY = 50
STEPS = 25
KILL_WAIT_S = 5
OWNERS_RETURNS = 5
DRAIN_IN_THE_LOG = r"\[(\S+)\] update_node: node (\S+) reason set to: idlecast: the host is paused"
SLURMS_USUAL_PACE = "SchedulerParameters=bf_interval=30,sched_interval=60"
POWER_SAVING = "SuspendProgram=/bin/true ResumeProgram=/bin/true SuspendTime=9999 ResumeTimeout=9999 PrivateData=cloud"


def _announcements(number):
    standing = Standing(host=host_id(number), name=f"pc{number}")
    return status_message(number), (topic(number, STANDING), encode(standing)), forecast_message(number)


def _submit(slurm, jobs, least_s, most_s):
    """In arrays, each with a limit of its own. The bridge's comments make Slurm keep a record for every task."""
    for limit_s in np.geomspace(least_s, most_s, jobs // TASKS_AN_ARRAY):
        slurm.submit(f"{limit_s / MINUTE:.0f}", "true", f"--array=1-{TASKS_AN_ARRAY}", "--output=/dev/null")


def _count(slurm, state):
    return len(slurm.run("squeue", "--noheader", "--array", f"--states={state}", "--format=%i").split())


@contextmanager
def _timed(costs):
    """Adds this process's CPU time, that of the commands that it ran, and the wall time."""

    def clocks():
        return np.array([time.process_time(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.monotonic()])

    before = clocks()
    yield
    costs.append(clocks() - before)


def _time_steps(slurm, broker, nodes, jobs):
    """A step is one round of the guard and one of the dispatcher. The first ones fence the nodes and start jobs."""
    steps, baseline = [], []
    with Fleet(broker.access.url) as fleet:
        bridge = Bridge(fleet, BridgeSettings(DEFAULT_MIN_CHANCE), Slurm())
        while len(slurm.reservations()) <= nodes:
            bridge.guard.step({})
        _submit(slurm, nodes // 2, 5 * MINUTE, 30 * MINUTE)
        _submit(slurm, jobs, WEEK, 4 * WEEK)
        for _ in range(STEPS):
            with _timed(steps):
                bridge.guard.step(bridge.dispatcher.awaited)
                bridge.dispatcher.step(bridge.guard.offers)
            with _timed(baseline):
                slurm.run("squeue", "--array")
    print("\n| | The bridge's CPU | CPU of Slurm's commands | Wall time |\n|---|---|---|---|")
    rows = {"A step, median": np.median(steps, axis=0), "A step, most": np.max(steps, axis=0)}
    for name, costs_s in (rows | {"`squeue --array`, median": np.median(baseline, axis=0)}).items():
        print("| {} | {:.2f} s | {:.2f} s | {:.2f} s |".format(name, *costs_s), flush=True)


def _follow_returns(log, wire, nodes, seconds):
    """Hosts pause while the others publish as usual. Gives each one's delay until slurmctld logs its drain."""
    numbers = random.Random(0).sample(range(nodes), nodes)
    leaving, staying = numbers[: seconds * RETURNS_A_SECOND], numbers[seconds * RETURNS_A_SECOND :]
    published_at, delays_s, renewed, began_s = {}, {}, 0, time.monotonic()
    while len(delays_s) < len(leaving):
        elapsed_s = time.monotonic() - began_s
        assert elapsed_s < seconds + 60, "some nodes were never drained"
        for number in leaving[len(published_at) : int(elapsed_s * RETURNS_A_SECOND)]:
            published_at[f"pc{number}"] = time.time()
            wire.publish_all([status_message(number, "paused")])
        due = staying[renewed : int(elapsed_s * nodes / PUBLISH_EVERY_S)]
        wire.publish_all(map(forecast_message, due))
        renewed += len(due)
        for logged_at, node in re.findall(DRAIN_IN_THE_LOG, log.read()):
            if node in published_at:
                delays_s.setdefault(node, datetime.fromisoformat(logged_at).timestamp() - published_at[node])
        time.sleep(0.2)
    return list(delays_s.values())


def _time_until_the_cpu_is_back(folder, broker, wire, *flags):
    """On one real slurmd, with a job that ignores all the signals that it can."""
    with (
        Cluster(folder, ["pc0"], f"KillWait={KILL_WAIT_S}") as slurm,
        Process("slurm", "--broker", broker.access.url, *flags, env=slurm.env),
    ):
        delays_s = []
        for _ in range(OWNERS_RETURNS):
            wire.publish_all([status_message(0), forecast_message(0)])
            job = slurm.submit("1", "trap '' TERM TSTP; echo $$ > pid-$SLURM_JOB_ID; exec sleep 600")
            pid_file = folder / f"pid-{job}"
            process = psutil.Process(int(wait_until(lambda file=pid_file: file.exists() and file.read_text())))
            began_s = time.monotonic()
            wire.publish_all([status_message(0, "paused")])
            wait_until(lambda process=process: _has_stopped(process))
            delays_s.append(time.monotonic() - began_s)
            slurm.run("scancel", job)
        return max(delays_s)


def _has_stopped(process):
    try:
        return process.status() in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True


@click.command()
@click.option("--nodes", default=1000, show_default=True)
@click.option("--jobs", default=10_000, show_default=True, help="How many wait throughout.")
@click.option("--seconds", default=40, show_default=True)
def main(nodes, jobs, seconds):
    names = [f"pc{number} State=CLOUD" for number in range(nodes)]
    settings = (f"MaxJobCount={2 * (jobs + nodes)}", SLURMS_USUAL_PACE, *POWER_SAVING.split())
    with (
        tempfile.TemporaryDirectory() as scratch,
        Cluster(Path(scratch, "slurm"), names, *settings, workers=False) as slurm,
        EmbeddedBroker(Path(tempfile.mkdtemp(dir=scratch)), Listener()) as broker,
        closing(Wire(broker.access, "hosts")) as wire,
    ):
        os.environ.update(slurm.env)
        wire.publish_all(_announcements(0))
        for name, flags in (("requeued", ()), ("suspended", ("--suspend", "2h"))):
            most_s = _time_until_the_cpu_is_back(Path(scratch, name), broker, wire, *flags)
            print(f"A job that is {name} has stopped at most {most_s:.1f} s after the return.", flush=True)
        wire.publish_all(message for number in range(nodes) for message in _announcements(number))
        _time_steps(slurm, broker, nodes, jobs)
        for name in re.findall(r"idlecast\.bridge\S+", "\n".join(slurm.reservations())):  # as if that bridge had died
            slurm.run("scontrol", "delete", f"reservationname={name}")
        print(f"\n{_count(slurm, 'pending'):,} jobs wait, and {_count(slurm, 'configuring'):,} have started.")
        wire.publish_all(map(forecast_message, range(nodes)))
        with Process("slurm", "--broker", broker.access.url, env=slurm.env) as bridge:
            bridge.says(f"managing {nodes} of")
            with (slurm.folder / "slurmctld.log").open() as log:
                log.seek(0, os.SEEK_END)
                delays_s = _follow_returns(log, wire, nodes, seconds)
        print(f"From a return to its drain: median {np.median(delays_s):.1f} s, most {max(delays_s):.1f} s.")


if __name__ == "__main__":
    main()
