"""The Slurm bridge with 1,000 nodes of a real slurmctld: `.ci/only-loopback python -m benchmarks.slurm`."""

import os
import random
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

import click
import numpy as np

from benchmarks.collector.fleet import forecast_message, host_id, status_message, topic
from benchmarks.collector.wire import Wire
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.nats_config import Listener
from idlecast.protocol.messages import PUBLISH_EVERY_S, encode
from idlecast.protocol.standing import Standing
from idlecast.protocol.topics import STANDING
from tests.support.processes import Process
from tests.support.slurm_cluster import Cluster
from tests.support.waiting import wait_until

RETURNS_A_SECOND = 2
COUNTING_WRAPPER = """#!/bin/sh
echo >> {folder}/calls
tee -a {folder}/commands | {program} "$@"
"""


class Counter:
    """Stands before Slurm's commands on the bridge's PATH."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name in ("scontrol", "squeue", "scancel"):
            (folder / name).write_text(COUNTING_WRAPPER.format(folder=folder, program=shutil.which(name)))
            (folder / name).chmod(0o755)

    def take(self):
        """Runs of a command, and the changing requests within them, since the last time."""
        calls, commands = ((self.folder / name).read_text().splitlines() for name in ("calls", "commands"))
        for name in ("calls", "commands"):
            (self.folder / name).write_text("")
        return len(calls), sum(not command.startswith("show") for command in commands)


def _announcements(number):
    standing = Standing(host=host_id(number), name=f"pc{number}")
    return status_message(number), (topic(number, STANDING), encode(standing)), forecast_message(number)


def _follow_returns(slurm, wire, nodes, seconds):
    """Hosts leave the offer while the others publish as usual. Gives the hosts' changes, and each delay to a drain."""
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
        time.sleep(0.1)
    return len(leaving) + renewed, list(delays_s.values())


@click.command()
@click.option("--nodes", default=1000, show_default=True)
@click.option("--seconds", default=40, show_default=True)
def main(nodes, seconds):
    with (
        tempfile.TemporaryDirectory() as scratch,
        Cluster(Path(scratch, "slurm"), [f"pc{number}" for number in range(nodes)], workers=False) as slurm,
        EmbeddedBroker(Path(tempfile.mkdtemp(dir=scratch)), Listener()) as broker,
        closing(Wire(broker.access, "hosts")) as wire,
    ):
        wire.publish_all(message for number in range(nodes) for message in _announcements(number))
        counter = Counter(Path(scratch, "counter"))
        env = slurm.env | {"PATH": f"{counter.folder}{os.pathsep}{os.environ['PATH']}"}
        began_s = time.monotonic()
        with Process("slurm", "--broker", broker.access.url, env=env) as bridge:
            bridge.says("managing")
            wait_until(lambda: slurm.run("scontrol", "show", "reservation").count("ReservationName=") >= nodes)
            first_s = time.monotonic() - began_s
            print("| | Changes of hosts | Calls to Slurm | Changes asked of Slurm |\n|---|---|---|---|")
            print("| First start | {:,} | {:,} | {:,} |".format(nodes, *counter.take()))
            changes, delays_s = _follow_returns(slurm, wire, nodes, seconds)
            print("| Then {} s | {:,} | {:,} | {:,} |".format(seconds, changes, *counter.take()))
        print(f"\nAll nodes were fenced {first_s:.1f} s after the start.")
        print(f"From a return to its drain: median {np.median(delays_s):.1f} s, most {max(delays_s):.1f} s.")
        began_s = time.monotonic()
        for number in range(nodes):
            slurm.run("scontrol", "update", f"nodename=pc{number}", "state=drain", "reason=baseline")
        print(f"For comparison, one call for each node takes {time.monotonic() - began_s:.1f} s.")


if __name__ == "__main__":
    main()
