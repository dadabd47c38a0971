"""What the bridge learns by watching the queue. It is kept only in memory, and losing it costs only accuracy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from idlecast.client.slurm.evictions import STARTED
from idlecast.client.slurm.jobs import EndedJob, SlurmJob, ended_jobs
from idlecast.fleet.scheduling.run_times import RunTimes


@dataclass
class JobPast:
    """Slurm forgets all of this when it requeues a job."""

    ready_s: float = math.inf
    """When it first waited for nothing but a node."""
    running_for_s: float | None = None
    ran_s: float = 0
    evicted_s: float | None = None


class JobRecords:
    def __init__(self) -> None:
        self.run_times = RunTimes()
        self.pasts: dict[str, JobPast] = {}
        self._recorded: set[str] = set()

    def learn(self, ended: Iterable[EndedJob]) -> None:
        """A job that was also in the last call is not counted again."""
        in_order = sorted(ended)
        for job in in_order:
            if job.id not in self._recorded:
                self.run_times.record(job.user, job.limit_s, job.run_s)
        self._recorded = {job.id for job in in_order}

    def watch(self, queue: list[SlurmJob], slurm_now_s: float, now_s: float) -> None:
        """Slurm's times are turned into those of the fleet's clock, which is at `now_s`."""
        self.learn(ended_jobs(queue))
        self.pasts = {job.id: self.pasts.get(job.id) or JobPast() for job in queue}
        for job in queue:
            past = self.pasts[job.id]
            if past.ready_s == math.inf and job.eligible_s <= slurm_now_s:
                past.ready_s = now_s - (slurm_now_s - job.eligible_s)
            if job.state in STARTED:
                past.running_for_s = job.run_s
            elif job.state == "PENDING" and past.running_for_s is not None:
                past.ran_s = max(past.ran_s, past.running_for_s)
                past.evicted_s = now_s
                past.running_for_s = None
