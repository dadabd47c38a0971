"""Why each waiting job waits, and when it is likely to start."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from idlecast.fleet.scheduling.hosts import HostRoom, IdleHosts
from idlecast.fleet.scheduling.policy import ANY_CHANCE_AFTER_S, HALVED_AFTER_S, WASTEFUL_ROOT, Policy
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
        chance, needed = policy.judge(np.arange(len(policy)), policy.asked_chances(now_s + start_s), curve[None])
        starts_s[chance[:, 0] > needed[:, 0]] = start_s
    return starts_s


def _accepted_in_s(policy: Policy, job: WaitingJob, chance: float, needed: float, now_s: float) -> float:
    """The time until the chance that the job needs has fallen to `chance`."""
    is_wasteful = needed > policy.asked_chance(job, now_s)
    must_ask = chance**WASTEFUL_ROOT if is_wasteful else chance
    fallen_s = job.submitted_s + HALVED_AFTER_S * (policy.min_chance / must_ask - 1) if must_ask > 0 else math.inf
    return min(fallen_s, job.untried_since_s + ANY_CHANCE_AFTER_S) - now_s


def _best_offers(policy: Policy, room: HostRoom, now_s: float) -> dict[int, tuple[float, float]]:
    """By row: the job's chance and the one it needs, on the host that comes nearest. Only hosts that could hold it."""
    offers = {}
    asked = policy.asked_chances(now_s)
    for first in range(0, len(policy) if len(room.numbers) else 0, _JOBS_AT_A_TIME):
        rows = np.arange(first, min(first + _JOBS_AT_A_TIME, len(policy)))
        chances, needed = policy.judge(rows, asked, room.curves)
        fits = np.array([room.could_hold(policy.waiting.jobs[row]) for row in rows.tolist()])
        nearest = np.where(fits, chances - needed, -math.inf).argmax(axis=1)
        for place in np.flatnonzero(fits.any(axis=1)).tolist():
            offers[first + place] = float(chances[place, nearest[place]]), float(needed[place, nearest[place]])
    return offers


def explain_waits(
    policy: Policy, hosts: IdleHosts, now_s: float, best_chance_later: BestChanceLater | None = None
) -> dict[str, Wait]:
    """By job id, in the order of service. Call it after `Policy.start_jobs`."""
    if not len(policy):
        return {}
    policy.waiting.estimate()
    room = HostRoom(hosts, np.ones(len(hosts.numbers), np.bool_))
    offers = _best_offers(policy, room, now_s)
    later_s = [math.inf] * len(policy)
    if best_chance_later is not None:
        later_s = _first_good_starts_s(policy, now_s, best_chance_later).tolist()
    best_curve = room.curves.max(axis=0, initial=0)
    times_s = (policy.waiting.running_s[: len(policy)] @ best_curve).tolist()
    all_cores = float(hosts.cores.sum())

    waits = {}
    queued_core_s = 0.0
    for row in policy.in_order(np.arange(len(policy)), best_curve, now_s).tolist():
        job = policy.waiting.jobs[row]
        best, asked = offers.get(row) or (0, policy.asked_chance(job, now_s))
        if row not in offers:
            # While other hosts are idle, the next one to be so may not fit the job either.
            can_tell = not all_cores and later_s[row] < math.inf
            waits[job.id] = Wait("no_host", best, asked, later_s[row] if can_tell else None)
        elif best < asked:
            start_in_s = min(later_s[row], _accepted_in_s(policy, job, best, asked, now_s))
            waits[job.id] = Wait("too_risky", best, asked, start_in_s)
        else:
            queued_core_s += job.cores * times_s[row]
            waits[job.id] = Wait("queued", best, asked, queued_core_s / all_cores)
    return waits
