"""Plans what becomes of jobs that have started: they run, are suspended, or leave.

Before it suspends a job, the bridge makes a *mark*: a far-off reservation whose name has the job and the time. So any
later bridge knows which suspensions are its own, and how old they are. An administrator's are left alone.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from idlecast.client.slurm.cluster import FAR_AHEAD_S, ClusterState
from idlecast.client.slurm.jobs import JOB_ID, SlurmJob
from idlecast.client.slurm.offers import Offer
from idlecast.fleet.belief import Verdict
from idlecast.fleet.scheduling.suspension import JobAction, job_action

STARTED = ("CONFIGURING", "RUNNING", "SUSPENDED", "STOPPED")
_IN_PASSING = ("COMPLETING", "REQUEUED", "SIGNALING", "RESIZING", "STAGE_OUT")
_HELD_ON_PURPOSE = re.compile("JobHeldUser|job.requeued.in.held.state")


class Mark(NamedTuple):
    name: str
    nodes: frozenset[str]
    suspended_s: int


@dataclass
class Evictions:
    scripts: list[tuple[str, ...]] = field(default_factory=list)
    """For scontrol. The lines for one job are sent together."""
    to_cancel: list[str] = field(default_factory=list)
    occupied: set[str] = field(default_factory=set)
    """The nodes of suspended jobs. They stay drained, or another job would take those CPUs."""


def marks_by_job(state: ClusterState, fleet: str) -> dict[str, Mark]:
    pattern = re.compile(rf"idlecast\.{re.escape(fleet)}\.suspended\.({JOB_ID})\.([0-9]+)")
    named = ((pattern.fullmatch(reservation.name), reservation) for reservation in state.reservations)
    return {name[1]: Mark(name[0], reservation.nodes, int(name[2])) for name, reservation in named if name}


def _action_on(offer: Offer, mark: Mark | None, can_be_requeued: bool, suspend_s: float, now_s: float) -> JobAction:
    if offer.verdict is Verdict.FREE or (offer.verdict is Verdict.IN_DOUBT and not mark):
        return "run"
    # A suspended job's owner counts as present until the host is known to be free.
    condition = "busy" if offer.verdict is Verdict.IN_DOUBT else offer.condition
    suspended_for_s = max(now_s - mark.suspended_s, 0) if mark else 0
    action = job_action(condition, suspended_for_s, suspend_s, offer.is_short_of_memory)
    if action == "suspend" and offer.verdict is not Verdict.GONE:
        return "suspend"
    # Only the owner's word may cancel a job. Silence may be a fault of ours, and a suspended job troubles nobody.
    return "evict" if can_be_requeued or offer.verdict is Verdict.TAKEN else "suspend"


def _after_it_left(job: SlurmJob | None, mark: Mark) -> tuple[str, ...]:
    if job and job.state in _IN_PASSING:  # not known yet whether it comes back held
        return ()
    if job and job.is_held and not _HELD_ON_PURPOSE.match(job.reason):  # how Slurm requeues one whose node went down
        return (f"release {job.whole_id}",)
    return (f"delete reservationname={mark.name}",)


def plan_evictions(
    jobs: Iterable[SlurmJob],
    offers: Mapping[str, Offer],
    marks: Mapping[str, Mark],
    fleet: str,
    suspend_s: float,
    now_s: float,
) -> Evictions:
    """`jobs` are those of the bridge's partitions that have started, and any that have a mark."""
    evictions = Evictions()
    components = defaultdict(list)
    for job in jobs:
        components[job.whole_id].append(job)
    for job_id in {**marks, **components}:
        mark = marks.get(job_id)
        started = [job for job in components[job_id] if job.state in STARTED]
        nodes = sorted(node for job in started for node in job.nodes if node in offers)
        is_suspended = any(job.state == "SUSPENDED" for job in started)
        if mark and not started:
            evictions.scripts.append(_after_it_left(next(iter(components[job_id]), None), mark))
        if not nodes or (is_suspended and not mark):
            continue
        can_be_requeued = all(job.can_be_requeued for job in started)
        actions = {_action_on(offers[node], mark, can_be_requeued, suspend_s, now_s) for node in nodes}
        resume = (f"resume {job_id}",) if is_suspended else ()
        if is_suspended:
            evictions.occupied.update(nodes)
        if "evict" in actions and can_be_requeued:
            # Slurm would hold a job that is requeued while suspended, and kill it with no SIGTERM.
            evictions.scripts.append((*resume, f"requeue Incomplete {job_id}"))
        elif "evict" in actions:
            evictions.to_cancel.append(job_id)
        elif "suspend" in actions:
            evictions.occupied.update(nodes)
            marking = () if mark else (_marking(job_id, nodes[0], fleet, now_s),)
            evictions.scripts.append(() if is_suspended else (*marking, f"suspend {job_id}"))
        elif mark:
            evictions.scripts.append(resume or (f"delete reservationname={mark.name}",))
    evictions.scripts = [script for script in evictions.scripts if script]
    return evictions


def _marking(job_id: str, node: str, fleet: str, now_s: float) -> str:
    name = f"idlecast.{fleet}.suspended.{job_id}.{int(now_s)}"
    terms = f"starttime=now+{FAR_AHEAD_S} duration=1 users=root flags=ignore_jobs,overlap"
    return f"create reservation reservationname={name} nodes={node} {terms}"
