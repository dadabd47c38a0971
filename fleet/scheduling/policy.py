"""Starts waiting jobs on idle hosts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idlecast.fleet.scheduling.run_times import LENGTHS_S, RunTimes
from idlecast.models.history import DAY, Bools, Floats, Ints

DEFAULT_MIN_CHANCE = 0.3
HALF_LIFE_S = 3 * DAY
OVERDUE_S = 7 * DAY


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


class IdleHosts(NamedTuple):
    """The hosts that may take jobs now, with those that are full. Each array has an entry for each."""

    numbers: Ints
    """As in `WaitingJob.hosts`."""
    cores: Floats
    free_cores: Floats
    memory_bytes: Floats
    free_memory_bytes: Floats
    chances: Callable[[Ints, Floats], Floats]
    """For some of `numbers` (rows) and some lengths (columns), the chance of staying idle for that long from now."""


class JobStart(NamedTuple):
    job: WaitingJob
    host: int
    chance: float


class Policy:
    def __init__(self, run_times: RunTimes, min_chance: float = DEFAULT_MIN_CHANCE, suspend_s: float = 0) -> None:
        self.run_times = run_times
        self.min_chance = min_chance
        self.suspend_s = suspend_s
        self._jobs: dict[str, WaitingJob] = {}

    def __len__(self) -> int:
        return len(self._jobs)

    def __iter__(self) -> Iterator[WaitingJob]:
        return iter(self._jobs.values())

    def add(self, job: WaitingJob) -> None:
        """It replaces a waiting job with its id."""
        self._jobs[job.id] = job

    def remove(self, job_id: str) -> None:
        self._jobs.pop(job_id, None)

    def record_end(self, user: str, limit_s: float, run_s: float) -> None:
        self.run_times.record(user, limit_s, run_s)

    def asked_chance(self, job: WaitingJob, now_s: float) -> float:
        if self._is_overdue(job, now_s):
            return 0
        return float(self.min_chance * 0.5 ** (max(now_s - job.submitted_s, 0) / HALF_LIFE_S))

    def _is_overdue(self, job: WaitingJob, now_s: float) -> bool:
        return now_s - (job.evicted_s or job.submitted_s) >= OVERDUE_S

    def start_jobs(self, hosts: IdleHosts, now_s: float) -> list[JobStart]:
        """The jobs to start now, which wait here no longer. `hosts` is left as it is."""
        if not self._jobs or not (hosts.free_cores > 0).any():
            return []
        curves = hosts.chances(hosts.numbers, LENGTHS_S)
        jobs = list(self)
        lengths = np.array([self.run_times.length_chances(job.user, job.limit_s, job.ran_s) for job in jobs])
        likeliest = lengths @ curves.max(axis=0) + [self._is_overdue(job, now_s) for job in jobs]
        free_cores = hosts.free_cores.astype(float)
        free_bytes = hosts.free_memory_bytes.astype(float)
        starts = []
        for row in np.argsort(-likeliest, kind="stable").tolist():
            job = jobs[row]
            chances = curves @ lengths[row]
            suits = could_hold(hosts, job) & (chances >= self.asked_chance(job, now_s))
            has_room = suits & (free_cores >= job.cores) & (free_bytes >= job.memory_bytes)
            if has_room.any():
                host = int(np.where(has_room, chances, -1).argmax())
                free_cores[host] -= job.cores
                free_bytes[host] -= job.memory_bytes
                starts.append(JobStart(job, int(hosts.numbers[host]), float(chances[host])))
                self.remove(job.id)
            elif suits.any() and self._is_overdue(job, now_s):
                free_cores[np.where(suits, free_cores, -1).argmax()] = 0
            if not (free_cores > 0).any():
                break
        return starts


def could_hold(hosts: IdleHosts, job: WaitingJob) -> Bools:
    """The hosts that the job may use, and that would have room for it if they were empty."""
    fits: Bools = (hosts.cores >= job.cores) & (hosts.memory_bytes >= job.memory_bytes)
    return fits if job.hosts is None else fits & np.isin(hosts.numbers, list(job.hosts))
