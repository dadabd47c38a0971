"""The ways of giving the queue's jobs to hosts. Each takes the openings a day at a time, in order."""

import heapq
from itertools import pairwise

import numpy as np

from idlecast.collector.replay.queue.job_queue import JobQueue
from idlecast.collector.traces.spill import RecordArray
from idlecast.fleet.booking import Booking
from idlecast.fleet.job import Job
from idlecast.models.history import DAY, HOUR, Floats, Ints

LONG_JOB_S = HOUR
EVENING_S = 18 * HOUR
MORNING_S = 8 * HOUR


class Reactive:
    """HTCondor's desktop rule: a host that has been idle for 15 minutes takes the next job, and then the next."""

    def __init__(self, queue: JobQueue) -> None:
        self.queue = queue
        self._free: list[tuple[int, int, int, bool, int]] = []
        """A heap of openings, each at the time when its host next wants a job."""

    def serve(self, spells: RecordArray) -> None:
        for opening in spells.tolist():
            heapq.heappush(self._free, opening)
        self.serve_until((int(spells["at_s"][0]) // DAY + 1) * DAY)

    def serve_until(self, end_s: int) -> None:
        while self._free and self._free[0][0] < end_s:
            now_s, host, until_s, censored, utc_offset_s = heapq.heappop(self._free)
            self.queue.advance(now_s)
            length = self._choose(now_s + utc_offset_s)
            if length is None:
                free_at_s = now_s + HOUR - (now_s + utc_offset_s) % HOUR
            else:
                free_at_s = self.queue.start(length, now_s, until_s, censored)
            if free_at_s < until_s:
                heapq.heappush(self._free, (free_at_s, host, until_s, censored, utc_offset_s))

    def _choose(self, local_s: int) -> int | None:
        return self.queue.furthest_behind()


class Nights(Reactive):
    """As `Reactive`, but a job of over an hour starts only after 18:00, and only if it ends by 08:00."""

    def _choose(self, local_s: int) -> int | None:
        until_morning_s = (MORNING_S - local_s) % DAY
        is_night = until_morning_s <= (MORNING_S - EVENING_S) % DAY
        longest_s = max(until_morning_s if is_night else 0, LONG_JOB_S)
        for length in reversed(range(len(self.queue.lengths_s))):
            if self.queue.lengths_s[length] <= longest_s and self.queue.waiting(length):
                return length
        return None


class ByForecast:
    """At each origin, the free hosts and the waiting jobs are matched by the rule of `assign`."""

    def __init__(self, queue: JobQueue, hosts: int, model: str, min_chance: float) -> None:
        self.queue = queue
        self._model = model
        self._jobs = [Job(length_s, min_chance=min_chance, min_cores=1) for length_s in queue.lengths_s]
        self._free_at_s = np.full(hosts, np.iinfo(np.int64).min)

    def serve(self, origins: RecordArray) -> None:
        """`origins` are sorted by time."""
        hosts = origins["host"]
        chances = origins["chances"][self._model].astype(np.float64)
        times_s = origins["at_s"].tolist()
        untils_s = origins["until_s"].tolist()
        censored = origins["censored"].tolist()
        edges = [0, *(np.flatnonzero(np.diff(origins["at_s"])) + 1).tolist(), len(origins)]
        for first, after in pairwise(edges):
            now_s = times_s[first]
            free = first + (self._free_at_s[hosts[first:after]] <= now_s).nonzero()[0]
            self.queue.advance(now_s)
            for length, rows in self._match(free, chances[free]):
                ends_s = [self.queue.start(length, now_s, untils_s[row], censored[row]) for row in rows.tolist()]
                self._free_at_s[hosts[rows]] = ends_s

    def _match(self, free: Ints, chances: Floats) -> list[tuple[int, Ints]]:
        """For each length, those of `free` that take one."""
        lengths_s = self.queue.lengths_s
        booking = Booking(np.ones(len(free)), lambda hosts, length_s: chances[hosts, lengths_s.index(length_s)])
        matches = []
        unbooked = len(free)
        for length, job in reversed(list(enumerate(self._jobs))):
            if copies := min(self.queue.waiting(length), unbooked):
                booked = booking.book(booking.rank(job.duration_s, job.min_cores), job, copies)
                matches.append((length, free[booked]))
                unbooked -= len(booked)
        return matches
