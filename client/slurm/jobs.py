"""Slurm's jobs, as `squeue` and `sacct` show them. No field that holds a user's free text is ever asked for."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from idlecast.client.slurm.cluster import YEAR_S, ResourceCounts, expand_nodes, resource_counts
from idlecast.models.history import DAY, HOUR, MINUTE

JOB_ID = r"[0-9]+(?:[_+][0-9]+)?"
QUEUE_FIELDS = (
    *(
        "JobArrayID",
        "JobID",
        "UserID",
        "State",
        "Reason",
        "PriorityLong",
        "Requeue",
        "BatchFlag",
        "NodeList",
        "Reservation",
    ),
    *("TimeUsed", "SubmitTime", "EligibleTime", "EndTime", "admin_comment"),
    *("TimeLimit", "Partition", "tres-alloc", "NumNodes", "MinMemory", "OverSubscribe", "ReqNodes", "Feature"),
    *("tres-per-node", "tres-per-job", "Account", "QOS", "Licenses"),
)
ACCOUNTING_FIELDS = ("JobID", "UID", "State", "Timelimit", "Elapsed", "End")

_ENDED_BY_ITSELF = ("COMPLETED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "CANCELLED")
_LIMIT_REASON = re.compile("Assoc|QOS|Max|Partition|Invalid|Account|JobArray|Licenses|Burst")
"""The beginnings of Slurm's reason codes for what no choice of a node can cure."""
_MIB_BY_UNIT = {"K": 1 / 1024, "M": 1, "G": 1024, "T": 1024**2, "P": 1024**3}


class Needs(NamedTuple):
    """What a job asked for. The amounts are for all of its nodes together."""

    limit_s: float
    partitions: frozenset[str]
    nodes: int = 1
    may_spread: bool = False
    """Whether Slurm may give it more nodes than one."""
    cpus: int = 1
    memory_mib: float = 0
    """0 if it named no amount."""
    is_exclusive: bool = False
    required_nodes: frozenset[str] = frozenset()
    excluded_nodes: frozenset[str] = frozenset()
    features: str = ""
    resources: ResourceCounts = ()
    """On each node."""
    limited_by: tuple[str, ...] = ()
    """Its account, QOS and licences. They are only ever compared with another job's."""


class JobKind(NamedTuple):
    """Slurm would start or refuse all jobs of one kind alike."""

    user: str
    needs: Needs
    array: str


class SlurmJob(NamedTuple):
    """An array's task, such as 51_2, or a heterogeneous job's component, such as 60+1, is a job of its own here."""

    id: str
    user: str
    state: str
    needs: Needs
    reason: str = "None"
    is_held: bool = False
    can_be_requeued: bool = True
    nodes: frozenset[str] = frozenset()
    reservation: str = ""
    run_s: float = 0
    """Of this attempt, without the time that it was suspended."""
    eligible_s: float = math.inf
    end_s: float = math.inf
    admin_comment: str = ""

    @property
    def whole_id(self) -> str:
        """Slurm stops a heterogeneous job only as a whole."""
        return self.id.partition("+")[0]

    @property
    def kind(self) -> JobKind:
        return JobKind(self.user, self.needs, self.id.rpartition("_")[0])

    @property
    def is_at_a_limit(self) -> bool:
        return bool(_LIMIT_REASON.match(self.reason))

    @property
    def fits_none_of_its_nodes(self) -> bool:
        """Slurm then holds it, until it is changed."""
        return self.reason == "BadConstraints"

    def waits_only_for_nodes(self, now_s: float) -> bool:
        is_ready = self.state == "PENDING" and not self.is_held and self.eligible_s <= now_s
        return is_ready and not self.is_at_a_limit and not self.reason.startswith("Dependency")


class EndedJob(NamedTuple):
    end_s: float
    id: str
    user: str
    limit_s: float
    run_s: float


@lru_cache(maxsize=4096)
def _length_s(text: str) -> float:
    """Of `[[DAYS-]HOURS:]MINUTES:SECONDS`. A word, such as UNLIMITED, is endless."""
    found = re.fullmatch(r"(?:(?:([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+)", text)
    if not found:
        return math.inf
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    length_s = days * DAY + hours * HOUR + minutes * MINUTE + seconds
    return length_s if length_s < YEAR_S else math.inf


def _time_s(text: str) -> float:
    return int(text) if text.isdecimal() else math.inf


@lru_cache(maxsize=4096)
def _needs(
    excluded: str,
    limit: str,
    partitions: str,
    amounts: str,
    most_nodes: str,
    least_memory: str,
    sharing: str,
    required: str,
    features: str,
    resources_per_node: str,
    resources_per_job: str,
    *limited_by: str,
) -> Needs:
    counts = dict(re.findall(r"(?:^|,)(cpu|node)=([0-9]+)", amounts))
    memory = re.search(r"(?:^|,)mem=([0-9.]+)([KMGTP])", amounts)
    nodes = int(counts.get("node", 1))
    return Needs(
        limit_s=_length_s(limit),
        partitions=frozenset(partitions.split(",")),
        nodes=nodes,
        may_spread=most_nodes != "1",
        cpus=int(counts.get("cpu", 1)),
        memory_mib=float(memory[1]) * _MIB_BY_UNIT[memory[2]] if memory and least_memory != "0" else 0,
        is_exclusive=sharing == "NO",
        required_nodes=expand_nodes(required),
        excluded_nodes=expand_nodes(excluded),
        features=features,
        resources=resource_counts(resources_per_node) or resource_counts(resources_per_job if nodes == 1 else ""),
        limited_by=limited_by,
    )


def _job(cells: list[str], exclusions: Mapping[str, str]) -> SlurmJob:
    job_id, record_id, user, state, reason, priority, requeue, is_batch, nodes, reservation, *others = cells
    used, submitted, eligible, end, admin_comment, *needs = others
    return SlurmJob(
        id=job_id,
        user=user,
        state=state,
        needs=_needs(exclusions.get(record_id, ""), *needs),
        reason=reason,
        is_held=state == "PENDING" and priority == "0",
        can_be_requeued=requeue != "0" and is_batch != "0",
        nodes=expand_nodes(nodes),
        reservation=reservation,
        run_s=_length_s(used),
        eligible_s=max(_time_s(eligible), _time_s(submitted)),  # a begin time can be set in the past
        end_s=_time_s(end),
        admin_comment=admin_comment,
    )


def _rows(shown: str, separator: str, width: int) -> list[list[str]]:
    """Each cell ends with the separator."""
    rows = (row.split(separator) for row in shown.split(f"{separator}\n"))
    return [["" if cell == "(null)" else cell for cell in row] for row in rows if len(row) == width]


def read_queue(shown: str, exclusions_shown: str, separator: str) -> list[SlurmJob]:
    """Only ids of digits are kept, as they go into commands."""
    exclusions = {row[0]: row[1] for row in _rows(exclusions_shown, separator, 2)}
    jobs = (_job(row, exclusions) for row in _rows(shown, separator, len(QUEUE_FIELDS)))
    return [job for job in jobs if re.fullmatch(JOB_ID, job.id) and job.user.isdecimal()]


def _tells_a_run_time(state: str, run_s: float) -> bool:
    """A job that was cancelled as it waited does not."""
    return state.startswith(_ENDED_BY_ITSELF) and run_s < math.inf and (run_s > 0 or not state.startswith("CANCELLED"))


def ended_jobs(queue: list[SlurmJob]) -> list[EndedJob]:
    """Slurm keeps them in its queue for MinJobAge."""
    ended = (job for job in queue if _tells_a_run_time(job.state, job.run_s))
    return [EndedJob(job.end_s, job.id, job.user, job.needs.limit_s, job.run_s) for job in ended]


def read_accounts(shown: str) -> list[EndedJob]:
    rows = [line.split("|") for line in shown.splitlines() if line.count("|") == len(ACCOUNTING_FIELDS) - 1]
    return [
        EndedJob(_time_s(end), job_id, user, _length_s(limit), _length_s(used))
        for job_id, user, state, limit, used, end in rows
        if _tells_a_run_time(state, _length_s(used))
    ]
