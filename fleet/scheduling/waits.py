"""Why each waiting job waits, and when it is likely to start."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from idlecast.fleet.scheduling.policy import HALF_LIFE_S, OVERDUE_S, IdleHosts, Policy, could_hold
from idlecast.fleet.scheduling.run_times import LENGTHS_S

BestChanceLater = Callable[[float, float], float]
"""For a start that far ahead and a length, both in seconds: the best chance that any host would give."""


class Wait(NamedTuple):
    reason: Literal["no_host", "too_risky", "queued"]
    """No idle host could hold it; none gives it the asked chance; or those that do are taken."""
    best_chance: float
    asked_chance: float
    start_in_s: float | None
    """An estimate. None where there is nothing to base one on."""


def explain_waits(
    policy: Policy, hosts: IdleHosts, now_s: float, best_chance_later: BestChanceLater | None = None
) -> dict[str, Wait]:
    """By job id. Call it after `Policy.start_jobs`."""
    curves = hosts.chances(hosts.numbers, LENGTHS_S)
    waits = {}
    work_ahead_s = 0.0
    for job in policy:
        lengths = policy.run_times.length_chances(job.user, job.limit_s, job.ran_s)
        asked = policy.asked_chance(job, now_s)
        fits = could_hold(hosts, job)
        best = float((curves @ lengths)[fits].max(initial=0))
        if not fits.any():
            waits[job.id] = Wait("no_host", best, asked, None)
        elif best < asked:
            overdue_in_s = (job.evicted_s or job.submitted_s) + OVERDUE_S - now_s
            accepted_in_s = HALF_LIFE_S * math.log2(asked / best) if best else math.inf
            waits[job.id] = Wait("too_risky", best, asked, min(overdue_in_s, accepted_in_s))
        else:
            work_ahead_s += job.cores * float(lengths @ LENGTHS_S)
            waits[job.id] = Wait("queued", best, asked, work_ahead_s / float(hosts.cores.sum()))
    return waits
