"""Runs a log's jobs on a trace's hosts under one rule.

A job needs its whole run time on one host, while that is idle. It has no checkpoint: when it is evicted all its work
is wasted, and it may start again, from nothing, a little later.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from idlecast.collector.replay.queue.openings import IDLE_BEFORE_START_S
from idlecast.collector.replay.workload.job_log import LoggedJob
from idlecast.collector.replay.workload.rules import PresentHosts, Rule
from idlecast.collector.traces.spill import RecordArray
from idlecast.fleet.scheduling.policy import WaitingJob
from idlecast.fleet.scheduling.suspension import job_action
from idlecast.models.history import HOUR, IDLE, STATE_NAMES, UNKNOWN

REQUEUE_S = 120
"""Slurm's delay before a requeued job may start again."""

# Within one second, things happen in this order. So a job that ends as its owner returns has finished.
_FINISH, _HOST_UPDATE, _SUSPENSION_ENDS, _ROUND, _ARRIVAL = range(5)


@dataclass(slots=True)
class Stretch:
    """An unbroken time of running. It is `suspended` only if the job later went on there."""

    job: int
    host: int
    start_s: float
    end_s: float
    outcome: Literal["finished", "suspended", "evicted"] = "evicted"


class WorkloadOutcome(NamedTuple):
    """Work is counted in hours of one core. A job that never ends has a turnaround to the end of the trace."""

    finished_share: float
    never_started: int
    wasted_h: float
    evictions: int
    mean_turnaround_h: float
    median_turnaround_h: float
    p95_turnaround_h: float


@dataclass(slots=True)
class _Attempt:
    """A job on a host. While it runs, its `stretch` ends where it would finish."""

    job: WaitingJob
    stretch: Stretch
    done_s: float = 0
    """Before the stretch that is running."""
    is_suspended: bool = False


class Simulation:
    """`jobs` are in order of submission. Give `advance` all the hosts' updates in order, and then ask for `outcome`."""

    def __init__(
        self,
        jobs: Sequence[LoggedJob],
        hosts: PresentHosts,
        rule: Rule,
        suspend_s: float = 0,
        *,
        requeue_s: float = REQUEUE_S,
        keep_schedule: bool = False,
    ) -> None:
        self.schedule: list[Stretch] = []
        self._keep_schedule = keep_schedule
        self._jobs = jobs
        self._hosts = hosts
        self._rule = rule
        self._suspend_s = suspend_s
        self._requeue_s = requeue_s
        self._states = [UNKNOWN] * len(hosts.cores)
        self._on_host: list[dict[int, _Attempt]] = [{} for _ in hosts.cores]
        self._attempts: dict[int, _Attempt] = {}
        self._evicted: dict[int, WaitingJob] = {}
        self._events: list[tuple[float, int, int]] = [(job.submit_s, _ARRIVAL, n) for n, job in enumerate(jobs)]
        """A heap of the time, the kind and the job's number. One that has been overtaken is ignored when it comes."""
        self._next_round_s = math.inf
        self._last_round_s = -math.inf
        self._has_started = np.zeros(len(jobs), np.bool_)
        self._ended_s = np.full(len(jobs), np.nan)
        self._wasted_core_s = 0.0
        self._evictions = 0

    def advance(self, updates: RecordArray) -> None:
        model = self._rule.model
        if model is None:
            updates = updates[["at_s", "host", "state", "utc_offset_s"]][updates["is_change"]]
        else:
            curves = updates["curves"][model]
        fields = (updates[name].tolist() for name in ("at_s", "host", "state", "utc_offset_s"))
        for row, (now_s, host, state, offset_s) in enumerate(zip(*fields, strict=True)):
            while self._events and self._events[0] < (now_s, _HOST_UPDATE):
                self._handle(*heapq.heappop(self._events))
            self._hosts.utc_offsets_s[host] = offset_s
            if state != self._states[host]:
                self._change_state(host, state, now_s)
            if state == IDLE:
                if model is not None:
                    self._rule.hear_forecast(host, curves[row], now_s)
                if self._hosts.free_cores[host]:
                    self._ask_for_round(now_s)

    def outcome(self, end_s: float) -> WorkloadOutcome:
        has_ended = ~np.isnan(self._ended_s)
        work_s = np.array([job.run_s * job.cores for job in self._jobs], np.float64)
        turnarounds_h = (np.where(has_ended, self._ended_s, end_s) - [job.submit_s for job in self._jobs]) / HOUR
        return WorkloadOutcome(
            finished_share=float(work_s[has_ended].sum() / work_s.sum() if work_s.any() else has_ended.mean()),
            never_started=int((~self._has_started).sum()),
            wasted_h=self._wasted_core_s / HOUR,
            evictions=self._evictions,
            mean_turnaround_h=float(turnarounds_h.mean()),
            median_turnaround_h=float(np.median(turnarounds_h)),
            p95_turnaround_h=float(np.percentile(turnarounds_h, 95)),
        )

    def _handle(self, now_s: float, kind: int, number: int) -> None:
        attempt = self._attempts.get(number)
        if kind == _ROUND and now_s == self._next_round_s:
            self._round(now_s)
        elif kind == _ARRIVAL:
            self._arrive(number)
            if not self._events or self._events[0][:2] != (now_s, _ARRIVAL):  # a batch is seen whole
                self._ask_for_round(now_s)
        elif kind == _FINISH and attempt and not attempt.is_suspended and attempt.stretch.end_s == now_s:
            self._finish(attempt, now_s)
        elif kind == _SUSPENSION_ENDS and attempt:
            self._follow_host(attempt, now_s)

    def _arrive(self, number: int) -> None:
        job = self._jobs[number]
        evicted = self._evicted.pop(number, None)
        self._rule.add(evicted or WaitingJob(str(number), job.user, job.submit_s, job.limit_s, job.cores))

    def _ask_for_round(self, wanted_s: float) -> None:
        at_s = max(wanted_s, self._last_round_s + self._rule.round_gap_s)
        if at_s < self._next_round_s and len(self._rule):
            self._next_round_s = at_s
            heapq.heappush(self._events, (at_s, _ROUND, -1))

    def _round(self, now_s: float) -> None:
        self._next_round_s = math.inf
        with_room = self._hosts.with_room()
        if not len(with_room):
            return
        self._last_round_s = now_s
        for job, host in self._rule.start_jobs(self._hosts, with_room, now_s):
            number = int(job.id)
            self._has_started[number] = True
            self._hosts.free_cores[host] -= job.cores
            self._attempts[number] = self._on_host[host][number] = _Attempt(job, self._run(number, host, 0, now_s))
        with_room = with_room[self._hosts.free_cores[with_room] > 0]
        if len(with_room) and len(self._rule):
            self._ask_for_round(self._rule.next_round_s(self._hosts, with_room, now_s))

    def _run(self, number: int, host: int, done_s: float, now_s: float) -> Stretch:
        stretch = Stretch(number, host, now_s, now_s + self._jobs[number].run_s - done_s)
        heapq.heappush(self._events, (stretch.end_s, _FINISH, number))
        if self._keep_schedule:
            self.schedule.append(stretch)
        return stretch

    def _change_state(self, host: int, state: int, now_s: float) -> None:
        self._states[host] = state
        self._hosts.is_idle[host] = state == IDLE
        self._hosts.settled_s[host] = now_s + IDLE_BEFORE_START_S
        for attempt in list(self._on_host[host].values()):
            self._follow_host(attempt, now_s)

    def _follow_host(self, attempt: _Attempt, now_s: float) -> None:
        stretch = attempt.stretch
        suspended_for_s = now_s - stretch.end_s if attempt.is_suspended else 0
        action = job_action(STATE_NAMES[self._states[stretch.host]], suspended_for_s, self._suspend_s)
        if action == "run" and attempt.is_suspended:
            stretch.outcome = "suspended"
            attempt.stretch = self._run(stretch.job, stretch.host, attempt.done_s, now_s)
        elif action != "run" and not attempt.is_suspended:
            stretch.end_s = now_s
            attempt.done_s += now_s - stretch.start_s
            if action == "suspend":
                heapq.heappush(self._events, (now_s + self._suspend_s, _SUSPENSION_ENDS, stretch.job))
        attempt.is_suspended = action != "run"
        if action == "evict":
            self._evict(attempt, now_s)

    def _leave_host(self, attempt: _Attempt) -> None:
        del self._attempts[attempt.stretch.job]
        del self._on_host[attempt.stretch.host][attempt.stretch.job]
        self._hosts.free_cores[attempt.stretch.host] += attempt.job.cores

    def _evict(self, attempt: _Attempt, now_s: float) -> None:
        self._leave_host(attempt)
        job, number = attempt.job, attempt.stretch.job
        self._wasted_core_s += attempt.done_s * job.cores
        self._evictions += 1
        self._evicted[number] = replace(job, ran_s=max(job.ran_s, attempt.done_s), evicted_s=now_s)
        heapq.heappush(self._events, (now_s + self._requeue_s, _ARRIVAL, number))

    def _finish(self, attempt: _Attempt, now_s: float) -> None:
        self._leave_host(attempt)
        stretch = attempt.stretch
        stretch.outcome = "finished"
        self._ended_s[stretch.job] = now_s
        self._rule.record_end(attempt.job, self._jobs[stretch.job].run_s)
        # A host that a resumed job has left takes the next at once, however lately its owner was there.
        self._hosts.settled_s[stretch.host] = now_s
        self._ask_for_round(now_s)
