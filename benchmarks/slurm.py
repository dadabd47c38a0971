"""The Slurm bridge with 1,000 nodes and 10,000 waiting jobs: `.ci/only-loopback python -m benchmarks.slurm`.

The slurmctld is real. There is no slurmd, so the jobs that it starts never end.
"""

import os
import random
import resource
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import click
import numpy as np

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

RETURNS_A_SECOND = 2
TASKS_AN_ARRAY = 50
STEPS = 30
SLURMS_USUAL_PACE = "SchedulerParameters=bf_interval=30,sched_interval=60"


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
                bridge.guard.step(dict(bridge.dispatcher.awaited))
                bridge.dispatcher.step(bridge.guard.offers)
            with _timed(baseline):
                slurm.run("squeue", "--array")
        bridge.guard._renew_lease(())
    print("| | The bridge's CPU | CPU of Slurm's commands | Wall time |\n|---|---|---|---|")
    rows = {"A step, median": np.median(steps, axis=0), "A step, most": np.max(steps, axis=0)}
    for name, costs_s in (rows | {"`squeue --array`, median": np.median(baseline, axis=0)}).items():
        print("| {} | {:.2f} s | {:.2f} s | {:.2f} s |".format(name, *costs_s), flush=True)


def _follow_returns(slurm, wire, nodes, seconds):
    """Hosts leave the offer while the others publish as usual. Gives each one's delay until its drain."""
    numbers = random.Random(0).sample(range(nodes), nodes)
    leaving, staying = numbers[: seconds * RETURNS_A_SECOND], numbers[seconds * RETURNS_A_SECOND :]
    published_at, delays_s, renewed, began_s = {}, {}, 0, time.monotonic()
    while len(delays_s) < len(leaving):
        elapsed_s = time.monotonic() - began_s
        assert elapsed_s < seconds + 60, "some nodes were never drained"
        for number in leaving[len(published_at) : int(elapsed_s * RETURNS_A_SECOND)]:
            published_at[f"pc{number}"] = time.monotonic()
            wire.publish_all([status_message(number, "paused")])
        due = staying[renewed : int(elapsed_s * nodes / PUBLISH_EVERY_S)]
        wire.publish_all(map(forecast_message, due))
        renewed += len(due)
        for node in slurm.run("sinfo", "--noheader", "--Node", "--states=drain", "--format=%N").split():
            delays_s.setdefault(node, time.monotonic() - published_at[node])
        time.sleep(0.2)
    return list(delays_s.values())


@click.command()
@click.option("--nodes", default=1000, show_default=True)
@click.option("--jobs", default=10_000, show_default=True, help="How many wait throughout.")
@click.option("--seconds", default=40, show_default=True)
def main(nodes, jobs, seconds):
    names = [f"pc{number}" for number in range(nodes)]
    settings = (f"MaxJobCount={2 * (jobs + nodes)}", SLURMS_USUAL_PACE)
    with (
        tempfile.TemporaryDirectory() as scratch,
        Cluster(Path(scratch, "slurm"), names, *settings, workers=False) as slurm,
        EmbeddedBroker(Path(tempfile.mkdtemp(dir=scratch)), Listener()) as broker,
        closing(Wire(broker.access, "hosts")) as wire,
    ):
        os.environ.update(slurm.env)
        wire.publish_all(message for number in range(nodes) for message in _announcements(number))
        _time_steps(slurm, broker, nodes, jobs)
        print(f"\n{_count(slurm, 'pending'):,} jobs wait, and {_count(slurm, 'running'):,} run.")
        wire.publish_all(map(forecast_message, range(nodes)))
        with Process("slurm", "--broker", broker.access.url, env=slurm.env) as bridge:
            bridge.says(f"managing {nodes} of")
            delays_s = _follow_returns(slurm, wire, nodes, seconds)
        print(f"From a return to its drain: median {np.median(delays_s):.1f} s, most {max(delays_s):.1f} s.")


if __name__ == "__main__":
    main()
