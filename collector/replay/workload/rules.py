"""The ways of giving waiting jobs to hosts. A rule is never shown a job's own run time, nor a host's future."""

import heapq
import math
from abc import ABC, abstractmethod
from collections import defaultdict

import numpy as np

from idlecast.collector.replay.queue.policies import EVENING_S, LONG_JOB_S, MORNING_S
from idlecast.fleet.scheduling.policy import IdleHosts, Policy, WaitingJob
from idlecast.fleet.scheduling.run_times import LENGTHS_S, RunTimes
from idlecast.models.curve import CURVE_WIDTH, Curves, Rows
from idlecast.models.history import DAY, MINUTE, Floats, Ints
from idlecast.protocol.messages import PUBLISH_EVERY_S

ROUND_GAP_S = MINUTE
RECONSIDER_S = 15 * MINUTE
"""With no news, only the age of the forecasts and the jobs' waits change, and those slowly."""


class PresentHosts:
    """The hosts as they are now, by number."""

    def __init__(self, count: int, cores: int) -> None:
        self.cores = np.full(count, float(cores))
        self.free_cores = self.cores.copy()
        self.is_idle = np.zeros(count, np.bool_)
        self.settled_s = np.zeros(count)
        """When an idle host will have been so for long enough for the reactive rule."""
        self.utc_offsets_s = np.zeros(count, np.int64)

    def with_room(self) -> Ints:
        return (self.is_idle & (self.free_cores > 0)).nonzero()[0]


class Rule(ABC):
    """A job's id is its number in the order of submission."""

    model: str | None = None
    """Whose forecasts it hears."""
    round_gap_s: float = 0
    """The least time between two calls of `start_jobs`."""

    @abstractmethod
    def __len__(self) -> int:
        """The jobs that wait."""

    @abstractmethod
    def add(self, job: WaitingJob) -> None: ...

    @abstractmethod
    def start_jobs(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> list[tuple[WaitingJob, int]]:
        """Each with its host."""

    @abstractmethod
    def next_round_s(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> float:
        """When to look again if nothing happens until then."""

    def record_end(self, job: WaitingJob, run_s: float) -> None:  # noqa: B027
        pass

    def hear_forecast(self, host: int, curve: Rows, now_s: float) -> None:  # noqa: B027
        pass


class ReactiveRule(Rule):
    """HTCondor's desktop rule: a host that has been idle for 15 minutes takes the oldest jobs that fit."""

    def __init__(self) -> None:
        self._heaps: dict[tuple[float, bool], list[tuple[int, WaitingJob]]] = defaultdict(list)
        """By cores, and by whether the limit is long. None is empty."""

    def __len__(self) -> int:
        return sum(map(len, self._heaps.values()))

    def add(self, job: WaitingJob) -> None:
        heapq.heappush(self._heaps[job.cores, job.limit_s > LONG_JOB_S], (int(job.id), job))

    def _takes_long_jobs(self, local_s: float) -> bool:
        return True

    def _take_oldest(self, free_cores: float, takes_long: bool) -> WaitingJob | None:
        kinds = [(cores, is_long) for cores, is_long in self._heaps if cores <= free_cores and is_long <= takes_long]
        if not kinds:
            return None
        kind = min(kinds, key=lambda kind: self._heaps[kind][0][0])
        _, job = heapq.heappop(self._heaps[kind])
        if not self._heaps[kind]:
            del self._heaps[kind]
        return job

    def start_jobs(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> list[tuple[WaitingJob, int]]:
        starts = []
        refused = set()
        settled = with_room[hosts.settled_s[with_room] <= now_s]
        offers = zip(hosts.free_cores[settled].tolist(), hosts.utc_offsets_s[settled].tolist(), strict=True)
        for host, offer in zip(settled.tolist(), offers, strict=True):
            if offer in refused:
                continue
            free_cores, offset_s = offer
            while job := self._take_oldest(free_cores, self._takes_long_jobs(now_s + offset_s)):
                starts.append((job, host))
                free_cores -= job.cores
            refused.add((free_cores, offset_s))
            if not self._heaps:
                break
        return starts

    def next_round_s(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> float:
        settled_s = hosts.settled_s[with_room]
        return float(settled_s[settled_s > now_s].min(initial=math.inf))


class NightsRule(ReactiveRule):
    """As `ReactiveRule`, but a job with a limit of over an hour starts only between 18:00 and 08:00."""

    def _takes_long_jobs(self, local_s: float) -> bool:
        return not MORNING_S <= local_s % DAY < EVENING_S

    def next_round_s(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> float:
        since_evening_s = (now_s + hosts.utc_offsets_s[with_room] - EVENING_S) % DAY
        return min(super().next_round_s(hosts, with_room, now_s), now_s + DAY - float(since_evening_s.max()))


class ForecastRule(Rule):
    """The Slurm bridge's policy, on the latest forecast that each host has published."""

    def __init__(self, model: str, hosts: int, min_chance: float, round_gap_s: float = ROUND_GAP_S) -> None:
        self.model = model
        self.round_gap_s = round_gap_s
        self._policy = Policy(RunTimes(), min_chance)
        self._curves = np.zeros((hosts, CURVE_WIDTH), np.float32)
        self._issued_s = np.zeros(hosts)
        # Reading the curves is most of a round's cost, so a reading serves for as long as an agent's forecast would.
        self._chances = np.zeros((hosts, len(LENGTHS_S)))
        self._read_s = np.full(hosts, -math.inf)

    def __len__(self) -> int:
        return len(self._policy)

    def add(self, job: WaitingJob) -> None:
        self._policy.add(job)

    def record_end(self, job: WaitingJob, run_s: float) -> None:
        self._policy.record_end(job.user, job.limit_s, run_s)

    def hear_forecast(self, host: int, curve: Rows, now_s: float) -> None:
        self._curves[host] = curve
        self._issued_s[host] = now_s
        self._read_s[host] = -math.inf

    def chances(self, hosts: Ints, now_s: float) -> Floats:
        """For each of `LENGTHS_S`."""
        stale = hosts[self._read_s[hosts] <= now_s - PUBLISH_EVERY_S]
        if len(stale):
            curves = Curves(self._curves, stale)
            ages_s = now_s - self._issued_s[stale]
            self._chances[stale] = curves.chance(curves.hazard(ages_s), ages_s + LENGTHS_S[:, None]).T
            self._read_s[stale] = now_s
        return self._chances[hosts]

    def start_jobs(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> list[tuple[WaitingJob, int]]:
        no_memory = np.zeros(len(with_room))  # a job log does not say what memory the hosts have
        cores, free_cores = hosts.cores[with_room], hosts.free_cores[with_room]
        idle = IdleHosts(
            with_room, cores, free_cores, no_memory, no_memory, lambda asked, _: self.chances(asked, now_s)
        )
        return [(start.job, start.host) for start in self._policy.start_jobs(idle, now_s)]

    def next_round_s(self, hosts: PresentHosts, with_room: Ints, now_s: float) -> float:
        return now_s + RECONSIDER_S
