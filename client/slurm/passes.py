"""Lets one job through a closed fence.

A *pass* is a reservation of the chosen nodes, which the job is attached to until it has started. Slurm starts the job
itself, so drains, holds, dependencies and limits all still bind. The job keeps its time limit, and a pass lasts a year,
so a pass that a dead bridge left behind harms no job.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from idlecast.client.slurm.cluster import ClusterState, Node, Reservation
from idlecast.client.slurm.jobs import JOB_ID, JobKind, SlurmJob
from idlecast.models.history import HOUR, MINUTE

PATIENCE_S = 75
"""Slurm's schedulers look at every job each minute, at the latest."""
_FIRST_PAUSE_S = MINUTE
_LONGEST_PAUSE_S = 6 * HOUR


def passes_by_job(state: ClusterState, fleet: str) -> dict[str, Reservation]:
    pattern = re.compile(rf"idlecast\.{re.escape(fleet)}\.pass\.({JOB_ID})")
    named = ((pattern.fullmatch(reservation.name), reservation) for reservation in state.reservations)
    return {name[1]: reservation for name, reservation in named if name}


def granting(job: SlurmJob, nodes: Collection[str], fleet: str) -> list[str]:
    """Lines for scontrol. With a --time-min, Slurm would cut the job's limit to that, for the fence's sake."""
    name = f"idlecast.{fleet}.pass.{job.id}"
    terms = f"starttime=now duration=365-0 users={job.user} flags=ignore_jobs,overlap,no_hold_jobs_after_end"
    return [
        f"create reservation reservationname={name} nodes={','.join(nodes)} {terms}",
        f"update jobid={job.id} reservation={name} timemin=0",
    ]


def withdrawing(reservation: Reservation, attached: Iterable[SlurmJob]) -> list[str]:
    """Slurm refuses to delete a reservation that a job is attached to, so no job is ever left without one."""
    return [*(f"update jobid={job.id} reservation=" for job in attached), f"delete reservationname={reservation.name}"]


class _Refusal(NamedTuple):
    until_s: float
    pause_s: float
    free_cpus: int


class PassRefusals:
    """Where Slurm did not start a job that had a pass, for a cause that we cannot see, such as a GPU that is in use.

    Jobs of its kind then keep off that node, for longer each time, or until the node has more room.
    """

    def __init__(self) -> None:
        self._by_kind: dict[JobKind, dict[str, _Refusal]] = defaultdict(dict)
        self._limited_until_s: dict[JobKind, float] = {}

    def note(self, job: SlurmJob, node: Node, now_s: float) -> None:
        refusals = self._by_kind[job.kind]
        pause_s: float = _FIRST_PAUSE_S  # for a limit, just enough to give other jobs a turn
        if job.fits_none_of_its_nodes:
            pause_s = _LONGEST_PAUSE_S
        elif node.name in refusals and not job.is_at_a_limit:
            pause_s = min(2 * refusals[node.name].pause_s, _LONGEST_PAUSE_S)
        refusals[node.name] = _Refusal(now_s + pause_s, pause_s, node.free_cpus)
        if job.is_at_a_limit:
            self._limited_until_s[job.kind] = now_s + pause_s

    def limited_kinds(self, now_s: float) -> set[JobKind]:
        """Those that lately met a limit, such as their QOS's. Slurm shows that only for a job that has a pass."""
        self._limited_until_s = {kind: until_s for kind, until_s in self._limited_until_s.items() if until_s > now_s}
        return set(self._limited_until_s)

    def in_force(self, state: ClusterState, now_s: float) -> dict[JobKind, list[str]]:
        """The nodes to avoid."""
        avoided = {}
        for kind, refusals in list(self._by_kind.items()):
            if max(refusal.until_s for refusal in refusals.values()) + _LONGEST_PAUSE_S < now_s:
                del self._by_kind[kind]
            avoided[kind] = [
                name
                for name, refusal in refusals.items()
                if now_s < refusal.until_s and name in state.nodes and state.nodes[name].free_cpus <= refusal.free_cpus
            ]
        return avoided
