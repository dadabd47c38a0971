"""Starts waiting jobs on idle hosts. It never knows a job's own run time, only the estimate of `run_times`.

Whether.  A job starts only where its chance of finishing is at least the *asked chance*, which falls as it waits: to
          a half of `min_chance` after two days, to a third after four, and so on. Where it is expected to
          waste more work than it finishes, it is asked the cube root of that: 0.67 instead of 0.3.
Which.    Jobs are served by  chance^2 * (6 hours + wait) / sqrt(expected time on the host).  So short, safe jobs go
          first, and the rare long idle spells go to the jobs that have waited for one.
Where.    On the host that gives it the best chance, less a charge for the host's expected idle time. So of two hosts
          that are about as safe, it leaves the one with the longer spell to a longer job.

No job waits for ever. After a week without a start it is asked no chance at all. And each round begins with the one
*overdue* job that has waited longest: it starts, or reserves a host, which the others then leave to empty. A job is
overdue after four weeks, or after a day if smaller jobs wait too, since they take cores one by one as these come free.
These times count from the last eviction, so that a job which can never finish does not keep a host to itself.

docs/queue.md says what the constants were chosen on.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from idlecast.fleet.scheduling.hosts import HostRoom, IdleHosts
from idlecast.fleet.scheduling.run_times import RunTimes
from idlecast.fleet.scheduling.waiting_jobs import WaitingJob, WaitingJobs
from idlecast.models.history import DAY, HOUR, MINUTE, WEEK, Bools, Floats, Ints

__all__ = ["DEFAULT_MIN_CHANCE", "IdleHosts", "JobStart", "Policy", "WaitingJob"]

DEFAULT_MIN_CHANCE = 0.3
HALVED_AFTER_S = 2 * DAY
WASTEFUL_ROOT = 3
ANY_CHANCE_AFTER_S = WEEK
OVERDUE_AFTER_S = 4 * WEEK
LARGE_OVERDUE_AFTER_S = DAY

_NEGLIGIBLE_WASTE_S = 10 * MINUTE
_CHANCE_PER_IDLE_DAY = 0.2
_HEAD_START_S = 6 * HOUR
# These keep a job of seconds from an endless priority, and a job with no chance from having none.
_LEAST_TIME_S = 10 * MINUTE
_LEAST_CHANCE = 0.01
_DIGITS = 9  # scores are rounded, so that equal jobs and equal hosts tie on every processor
_JOBS_AT_A_TIME = 128


class JobStart(NamedTuple):
    job: WaitingJob
    host: int
    chance: float


class _JobOffer(NamedTuple):
    """For one job, each host of a `HostRoom`: whether it is safe and large enough, and its chance."""

    row: int
    suitable: Bools
    chances: Floats


class Policy:
    """It holds the waiting jobs, and nothing else: a new one with the same jobs decides the same."""

    def __init__(self, run_times: RunTimes, min_chance: float = DEFAULT_MIN_CHANCE) -> None:
        self.run_times = run_times
        self.min_chance = min_chance
        self.waiting = WaitingJobs(run_times)

    def __len__(self) -> int:
        return len(self.waiting.jobs)

    def add(self, job: WaitingJob) -> None:
        """It replaces a waiting job with its id. Of jobs that tie, the one added first starts first."""
        self.waiting.add(job)

    def remove(self, job_id: str) -> None:
        self.waiting.remove(job_id)

    def record_end(self, user: str, limit_s: float, run_s: float) -> None:
        self.run_times.record(user, limit_s, run_s)
        self.waiting.forget_estimates(user, limit_s)

    def _asked(self, submitted_s: Floats | float, untried_since_s: Floats | float, now_s: float) -> Floats:
        waited_s = np.maximum(now_s - submitted_s, 0)
        asked: Floats = self.min_chance / (1 + waited_s / HALVED_AFTER_S)
        return asked * (now_s - untried_since_s < ANY_CHANCE_AFTER_S)

    def asked_chance(self, job: WaitingJob, now_s: float) -> float:
        """Where it would waste little."""
        return float(self._asked(job.submitted_s, job.untried_since_s, now_s))

    def asked_chances(self, now_s: float) -> Floats:
        """Of each waiting job, were it still waiting then."""
        return self._asked(self.waiting.submitted_s[: len(self)], self.waiting.untried_since_s[: len(self)], now_s)

    def judge(self, rows: Ints, asked: Floats, curves: Floats) -> tuple[Floats, Floats]:
        """For these rows of `waiting` and each of `curves`: the job's chance, and the chance that it needs there.

        A job that mostly takes seconds but sometimes all day has a good chance anywhere, and still wastes hours.
        """
        is_wasteful = self.waiting.net_waste_s[rows] @ curves.T > _NEGLIGIBLE_WASTE_S
        needed = np.where(is_wasteful, asked[rows, None] ** (1 / WASTEFUL_ROOT), asked[rows, None])
        return self.waiting.length_chances[rows] @ curves.T, needed

    def in_order(self, rows: Ints, best_curve: Floats, now_s: float) -> Ints:
        """These rows of `waiting`, the first to be served first. `best_curve` is the most that any host offers."""
        waiting = self.waiting
        chances = waiting.length_chances[rows] @ best_curve + _LEAST_CHANCE
        times_s = waiting.running_s[rows] @ best_curve + _LEAST_TIME_S
        waited_s = np.maximum(now_s - waiting.submitted_s[rows], 0)
        priorities = np.log(chances**2 * (_HEAD_START_S + waited_s) / np.sqrt(times_s)).round(_DIGITS)
        return rows[np.lexsort((waiting.serials[rows], -priorities))]

    def start_jobs(self, hosts: IdleHosts, now_s: float) -> list[JobStart]:
        """The jobs to start now, which wait here no longer. `hosts` is left as it is."""
        is_open = hosts.free_cores > 0
        if not len(self) or not is_open.any():
            return []
        self.waiting.estimate()
        room = HostRoom(hosts, is_open)
        asked = self.asked_chances(now_s)
        best_curve = room.curves.max(axis=0)
        rows = (self.waiting.length_chances[: len(self)] @ best_curve >= asked).nonzero()[0]
        if not len(rows):
            return []
        starts = []
        if overdue := next(self._offers(self._overdue(rows, now_s), asked, room), None):
            rows = rows[rows != overdue.row]
            if start := self._start(overdue, room):
                starts.append(start)
            else:
                room.reserve_emptiest(overdue.suitable)
        for offer in self._offers(self.in_order(rows, best_curve, now_s), asked, room):
            if start := self._start(offer, room):
                starts.append(start)
        for start in starts:
            self.remove(start.job.id)
        return starts

    def _start(self, offer: _JobOffer, room: HostRoom) -> JobStart | None:
        job = self.waiting.jobs[offer.row]
        with_room = (offer.suitable & room.has_room(job)).nonzero()[0]
        if not len(with_room):
            return None
        scores = offer.chances[with_room] - _CHANCE_PER_IDLE_DAY * room.idle_days[with_room]
        host = int(with_room[scores.round(_DIGITS).argmax()])
        room.book(host, job)
        return JobStart(job, int(room.numbers[host]), float(offer.chances[host]))

    def _overdue(self, rows: Ints, now_s: float) -> Ints:
        """Those of `rows` that are, the longest waiting first."""
        untried_s = now_s - self.waiting.untried_since_s[rows]
        if untried_s.max() < LARGE_OVERDUE_AFTER_S:
            return rows[:0]
        sizes = self.waiting.sizes[rows]
        is_large = (sizes > sizes.min(axis=0)).any(axis=1)
        overdue = rows[untried_s >= np.where(is_large, LARGE_OVERDUE_AFTER_S, OVERDUE_AFTER_S)]
        return overdue[np.lexsort((self.waiting.serials[overdue], self.waiting.untried_since_s[overdue]))]

    def _offers(self, rows: Ints, asked: Floats, room: HostRoom) -> Iterator[_JobOffer]:
        """In turn, each of `rows` that some host with free cores still suits."""
        for first in range(0, len(rows), _JOBS_AT_A_TIME):
            batch = rows[first : first + _JOBS_AT_A_TIME]
            chances, needed = self.judge(batch, asked, room.curves)
            is_safe = chances >= needed
            for place in np.flatnonzero((is_safe & room.is_open).any(axis=1)).tolist():
                on_offer = is_safe[place] & room.is_open
                if on_offer.any() and (suitable := on_offer & room.could_hold(self.waiting.jobs[batch[place]])).any():
                    yield _JobOffer(int(batch[place]), suitable, chances[place])
                    if not room.is_open.any():
                        return
