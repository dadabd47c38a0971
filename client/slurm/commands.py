"""Reads and changes Slurm through its own commands, which handle its versions and its authentication."""

import os
import re
import subprocess
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from idlecast.runtime.errors import Failure

_TIMEOUT_S = 60
_NAMES_A_LINE = 50
# Inherited defaults such as SQUEUE_USERS would hide jobs.
_FILTER_VARIABLES = ("SQUEUE_", "SCONTROL_")


class Node(NamedTuple):
    name: str
    is_drained: bool
    has_jobs: bool
    reason: str
    """Why it is drained or down; empty if it is neither."""


class Reservation(NamedTuple):
    name: str
    nodes: str
    start_s: int


class ClusterState(NamedTuple):
    """`error` is what Slurm said of commands that it refused."""

    nodes: tuple[Node, ...]
    reservations: tuple[Reservation, ...]
    error: str = ""


class SlurmJob(NamedTuple):
    id: str
    can_be_requeued: bool


def comma_lists(names: Sequence[str]) -> Iterator[str]:
    """Short enough for scontrol's line buffer."""
    for first in range(0, len(names), _NAMES_A_LINE):
        yield ",".join(names[first : first + _NAMES_A_LINE])


def _field(line: str, name: str) -> str:
    found = re.search(rf"(?:^| ){name}=(\S*)", line)
    return found[1] if found else ""


def _node(line: str) -> Node:
    is_drained = "DRAIN" in _field(line, "State")
    return Node(_field(line, "NodeName"), is_drained, _field(line, "CPUAlloc") != "0", line.partition(" Reason=")[2])


def _reservation(line: str) -> Reservation:
    return Reservation(_field(line, "ReservationName"), _field(line, "Nodes"), int(_field(line, "StartTime")))


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    return "; ".join(dict.fromkeys(done.stderr.splitlines()))[:500] or f"exit status {done.returncode}"


class Slurm:
    def __init__(self) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(_FILTER_VARIABLES)}
        self._environment = inherited | {"SLURM_TIME_FORMAT": "%s"}

    def exchange(self, commands: Sequence[str] = ()) -> ClusterState:
        """One run of scontrol makes the changes and then shows the result. A refused command does not stop the rest."""
        script = "".join(f"{command}\n" for command in (*commands, "show reservation", "show node"))
        done = self._run(["scontrol", "--all", "--oneliner"], script)
        lines = [line.removeprefix("scontrol: ") for line in done.stdout.splitlines()]
        nodes = tuple(_node(line) for line in lines if line.startswith("NodeName="))
        if not nodes:
            raise Failure(f"scontrol shows no nodes: {_complaint(done)}")
        reservations = tuple(_reservation(line) for line in lines if line.startswith("ReservationName="))
        return ClusterState(nodes, reservations, _complaint(done) if done.returncode else "")

    def jobs_on(self, nodes: Sequence[str]) -> list[SlurmJob]:
        states = "--states=configuring,running,suspended,stopped"
        columns = "--Format=JobID:|,Requeue:|,BatchFlag:"
        done = self._run(["squeue", "--all", "--noheader", states, columns, f"--nodelist={','.join(nodes)}"])
        if done.returncode:
            raise Failure(f"squeue failed: {_complaint(done)}")
        rows = [[cell.strip() for cell in line.split("|")] for line in done.stdout.splitlines()]
        return [SlurmJob(job_id, requeue != "0" and is_batch != "0") for job_id, requeue, is_batch in rows]

    def cancel(self, job_ids: Sequence[str]) -> None:
        done = self._run(["scancel", *job_ids])
        if done.returncode:
            raise Failure(f"scancel failed: {_complaint(done)}")

    def _run(self, command: list[str], script: str = "") -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                command, input=script, capture_output=True, errors="replace", env=self._environment, timeout=_TIMEOUT_S
            )
        except FileNotFoundError:
            raise Failure(f"{command[0]} is not on PATH; run this where Slurm's commands are installed") from None
        except subprocess.TimeoutExpired:
            raise Failure(f"{command[0]} did not answer in {_TIMEOUT_S} s; is slurmctld running?") from None
