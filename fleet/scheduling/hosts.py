"""The hosts as the policy is given them, and what is left of them in the course of a round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from idlecast.fleet.scheduling.run_times import LENGTHS_S, STEPS_S
from idlecast.fleet.scheduling.waiting_jobs import WaitingJob
from idlecast.models.history import DAY, Bools, Floats, Ints

_STEPS_OF_A_DAY = STEPS_S * (LENGTHS_S < DAY) / DAY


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


class HostRoom:
    """A copy of the `chosen` hosts, in which a round books its jobs. A host is known by its place among them."""

    def __init__(self, hosts: IdleHosts, chosen: Bools) -> None:
        self.numbers = hosts.numbers[chosen]
        self.curves = hosts.chances(self.numbers, LENGTHS_S) if len(self.numbers) else np.zeros((0, len(LENGTHS_S)))
        self.idle_days = self.curves @ _STEPS_OF_A_DAY
        """The time that each is expected to stay idle, up to a day."""
        self._free_cores = hosts.free_cores[chosen].astype(np.float64)
        self.is_open = self._free_cores > 0
        self._free_bytes = hosts.free_memory_bytes[chosen].astype(np.float64)
        self._cores = hosts.cores[chosen]
        self._bytes = hosts.memory_bytes[chosen]
        self._is_eligible: dict[frozenset[int], Bools] = {}

    def could_hold(self, job: WaitingJob) -> Bools:
        """The hosts that the job may use, and that would have room for it if they were empty."""
        fits: Bools = (self._cores >= job.cores) & (self._bytes >= job.memory_bytes)
        if job.hosts is None:
            return fits
        if job.hosts not in self._is_eligible:
            self._is_eligible[job.hosts] = np.isin(self.numbers, list(job.hosts))
        return fits & self._is_eligible[job.hosts]

    def has_room(self, job: WaitingJob) -> Bools:
        return (self._free_cores >= job.cores) & (self._free_bytes >= job.memory_bytes)

    def book(self, host: int, job: WaitingJob) -> None:
        self._free_cores[host] -= job.cores
        self.is_open[host] = self._free_cores[host] > 0
        self._free_bytes[host] -= job.memory_bytes

    def reserve_emptiest(self, candidates: Bools) -> None:
        """It takes no more jobs in this round. It only gets emptier, so the next round is likely to choose it again."""
        self.is_open[np.where(candidates, self._free_cores, -1).argmax()] = False
