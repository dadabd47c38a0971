"""The jobs that wait, as arrays, so that a round costs little however many there are."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count

import numpy as np

from idlecast.fleet.scheduling.run_times import LENGTHS_S, STEPS_S, JobKind, RunTimes

_ARRAYS = ("submitted_s", "untried_since_s", "serials", "sizes", "length_chances", "running_s", "net_waste_s")


@dataclass(frozen=True, slots=True)
class WaitingJob:
    """All that the policy may know of a job."""

    id: str
    user: str
    submitted_s: float
    """The first submission, which an eviction does not change."""
    limit_s: float
    """`math.inf` for none."""
    cores: float = 1
    memory_bytes: float = 0
    hosts: frozenset[int] | None = None
    """The hosts that it may use; None for all."""
    ran_s: float = 0
    """The longest that it had run when evicted."""
    evicted_s: float | None = None
    """The time of its last eviction."""

    @property
    def untried_since_s(self) -> float:
        return self.submitted_s if self.evicted_s is None else self.evicted_s


class WaitingJobs:
    """Each array has a row for each of `jobs`, and spare ones. Call `estimate` before reading the last three.

    A host's curve is its chance of staying idle for each of `LENGTHS_S`. Its product with a job's `length_chances` is
    the chance that the job finishes there, and with its `running_s` the time that the job is expected to run there.
    With `net_waste_s` it is the time that is expected to be wasted there, less that of the work finished.
    """

    def __init__(self, run_times: RunTimes) -> None:
        self.jobs: list[WaitingJob] = []
        self.submitted_s = np.zeros(1)
        self.untried_since_s = np.zeros(1)
        self.serials = np.zeros(1, np.int64)
        self.sizes = np.zeros((1, 2))
        """Cores and bytes."""
        self.length_chances = np.zeros((1, len(LENGTHS_S)))
        self.running_s = np.zeros((1, len(LENGTHS_S)))
        self.net_waste_s = np.zeros((1, len(LENGTHS_S)))
        self._run_times = run_times
        self._next_serial = count()
        self._rows: dict[str, int] = {}
        self._ids_by_record: dict[tuple[str, float], set[str]] = defaultdict(set)
        self._ids_to_estimate: set[str] = set()

    def add(self, job: WaitingJob) -> None:
        self.remove(job.id)
        row = len(self.jobs)
        if row == len(self.serials):
            for name in _ARRAYS:
                setattr(self, name, np.concatenate([getattr(self, name)] * 2))
        self.jobs.append(job)
        self.submitted_s[row] = job.submitted_s
        self.untried_since_s[row] = job.untried_since_s
        self.serials[row] = next(self._next_serial)
        self.sizes[row] = job.cores, job.memory_bytes
        self._rows[job.id] = row
        self._ids_by_record[job.user, job.limit_s].add(job.id)
        self._ids_to_estimate.add(job.id)

    def remove(self, job_id: str) -> None:
        """The last job takes its row."""
        row = self._rows.pop(job_id, None)
        if row is None:
            return
        record = self.jobs[row].user, self.jobs[row].limit_s
        self._ids_by_record[record].remove(job_id)
        if not self._ids_by_record[record]:
            del self._ids_by_record[record]
        self._ids_to_estimate.discard(job_id)
        last = self.jobs.pop()
        if last.id != job_id:
            self.jobs[row] = last
            self._rows[last.id] = row
            for name in _ARRAYS:
                array = getattr(self, name)
                array[row] = array[len(self.jobs)]

    def forget_estimates(self, user: str, limit_s: float) -> None:
        self._ids_to_estimate.update(self._ids_by_record.get((user, limit_s), ()))

    def estimate(self) -> None:
        if not self._ids_to_estimate:
            return
        rows = [self._rows[job_id] for job_id in self._ids_to_estimate]
        self._ids_to_estimate.clear()
        kinds: dict[JobKind, int] = {}
        jobs = (self.jobs[row] for row in rows)
        kind_of_row = [kinds.setdefault((job.user, job.limit_s, job.ran_s), len(kinds)) for job in jobs]
        chances = self._run_times.length_chances(list(kinds))
        needs_at_least = chances[:, ::-1].cumsum(axis=1)[:, ::-1]
        self.length_chances[rows] = chances[kind_of_row]
        running_s = needs_at_least * STEPS_S
        finished_s = chances * LENGTHS_S
        wasted_s = running_s - finished_s
        self.running_s[rows] = running_s[kind_of_row]
        self.net_waste_s[rows] = (wasted_s - finished_s)[kind_of_row]
