"""Why each waiting job waits, and when it is likely to start."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from idlecast.fleet.scheduling.hosts import HostRoom, IdleHosts
from idlecast.fleet.scheduling.policy import ANY_CHANCE_AFTER_S, HALVED_AFTER_S, Policy
from idlecast.fleet.scheduling.run_times import LENGTHS_S
from idlecast.fleet.scheduling.waiting_jobs import WaitingJob
from idlecast.models.history import HOUR, Floats

BestChanceLater = Callable[[float, float], float]
"""For a start that far ahead and a length, both in seconds: the best chance that any host would give."""

_LATER_STARTS_S = [hours * HOUR for hours in (1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 36, 48)]
_LATER_LENGTHS_S = [hours * HOUR for hours in (0.1, 0.5, 1, 2, 4, 8, 12, 24, 48, 168)]
_JOBS_AT_A_TIME = 256


class Wait(NamedTuple):
    reason: Literal["no_host", "too_risky", "queued"]
    """No idle host could hold it; none gives it the asked chance; or those that do are taken."""
    best_chance: float
    asked_chance: float
    start_in_s: float | None
    """An estimate. None where there is nothing to base one on."""


def _first_good_starts_s(policy: Policy, now_s: float, best_chance_later: BestChanceLater) -> Floats:
    """For each job, the first of `_LATER_STARTS_S` at which some host is expected to do; else infinity."""
    starts_s = np.full(len(policy), math.inf)
    for start_s in reversed(_LATER_STARTS_S):
        chances = [best_chance_later(start_s, length_s) for length_s in _LATER_LENGTHS_S]
        curve = np.interp(LENGTHS_S, _LATER_LENGTHS_S, chances)
        job_chances = policy.waiting.length_chances[: len(policy)] @ curve
        starts_s[job_chances > policy.asked_chances(now_s + start_s)] = start_s
    return starts_s


def _accepted_in_s(job: WaitingJob, chance: float, min_chance: float, now_s: float) -> float:
    """The time until the asked chance has fallen to `chance`."""
    fallen_s = job.submitted_s + HALVED_AFTER_S * (min_chance / chance - 1) if chance > 0 else math.inf
    return min(fallen_s, job.untried_since_s + ANY_CHANCE_AFTER_S) - now_s


def _best_chances(policy: Policy, room: HostRoom) -> list[float | None]:
    """For each job, on the hosts that could hold it. None if there is none."""
    jobs = policy.waiting.jobs
    best: list[float | None] = []
    for first in range(0, len(jobs), _JOBS_AT_A_TIME):
        batch = jobs[first : first + _JOBS_AT_A_TIME]
        chances = policy.waiting.length_chances[first : first + len(batch)] @ room.curves.T
        fits = np.array([room.could_hold(job) for job in batch])
        best += [chance if chance >= 0 else None for chance in chances.max(axis=1, where=fits, initial=-1).tolist()]
    return best


def explain_waits(
    policy: Policy, hosts: IdleHosts, now_s: float, best_chance_later: BestChanceLater | None = None
) -> dict[str, Wait]:
    """By job id, in the order of service. Call it after `Policy.start_jobs`."""
    if not len(policy):
        return {}
    policy.waiting.estimate()
    room = HostRoom(hosts, np.ones(len(hosts.numbers), np.bool_))
    best_chances = _best_chances(policy, room)
    asked_chances = policy.asked_chances(now_s).tolist()
    later_s = [math.inf] * len(policy)
    if best_chance_later is not None:
        later_s = _first_good_starts_s(policy, now_s, best_chance_later).tolist()
    best_curve = room.curves.max(axis=0, initial=0)
    times_s = (policy.waiting.running_s[: len(policy)] @ best_curve).tolist()
    all_cores = float(hosts.cores.sum())

    waits = {}
    queued_core_s = 0.0
    for row in policy.in_order(np.arange(len(policy)), best_curve, now_s).tolist():
        job, best, asked = policy.waiting.jobs[row], best_chances[row], asked_chances[row]
        if best is None:
            # While other hosts are idle, the next one to be so may not fit the job either.
            can_tell = not all_cores and later_s[row] < math.inf
            waits[job.id] = Wait("no_host", 0, asked, later_s[row] if can_tell else None)
        elif best < asked:
            start_in_s = min(later_s[row], _accepted_in_s(job, best, policy.min_chance, now_s))
            waits[job.id] = Wait("too_risky", best, asked, start_in_s)
        else:
            queued_core_s += job.cores * times_s[row]
            waits[job.id] = Wait("queued", best, asked, queued_core_s / all_cores)
    return waits
