"""Ranks hosts by their chance of being idle for a job."""

import heapq
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from idlecast.fleet.chances import (
    PLANNABLE,
    ROUNDING,
    are_extrapolated,
    checkpoint_intervals_s,
    claimed_chances,
    correct,
    planned_claims,
    safe_times_s,
)
from idlecast.fleet.job import DEFAULT_COUNT, Job, passing_rows
from idlecast.fleet.replicas import MAX_REPLICAS, Replicas, fewest_replicas
from idlecast.fleet.view import CONDITION_CODES, CONDITIONS, FleetView, HostStatus, has_condition, state_and_status
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import Floats, Ints, StateName
from idlecast.models.plan_rows import is_from_outlook
from idlecast.protocol.messages import Hardware

_FRESH_AGE_S = 900
"""One of the curve's horizons, and older than nearly every forecast on offer."""
_TINY = 1e-12


@dataclass(frozen=True)
class Pick:
    """A host on offer. `safe_s` is the idle time from now that it reaches 95 times in 100.

    `chance` is the host's `claimed_chance`, corrected by its record of `judged_promises`. The operator sets `name`
    and `tags`, whereas the `label` is the host's own word. `start` is when a later job would begin. With
    `from_outlook`, the host's agent makes no plans, and the chance is a cautious one. It also errs low if it is
    `extrapolated`: the job ends over a week ahead, or over a day for an agent that makes no plans.
    """

    host: str
    label: str | None
    chance: float
    cores: float
    safe_s: int | None
    checkpoint_s: int
    learning: bool
    synthetic: bool
    name: str | None = None
    tags: tuple[str, ...] = ()
    hardware: Hardware | None = None
    claimed_chance: float | None = None
    judged_promises: int = 0
    breaks_promises: bool = False
    state: StateName = "idle"
    status: HostStatus = "online"
    start: int | None = None
    from_outlook: bool = False
    extrapolated: bool = False


@dataclass(frozen=True)
class Placement:
    """`hosts` are the best first, out of `eligible`. Unless `complete`, the fleet may have better ones.

    A view that is cut off says why in `stale_reason`, and for how long in `stale_s`. Its chances then include the
    risk that a host has turned busy in that time.
    """

    duration_s: float
    hosts: tuple[Pick, ...]
    eligible: int
    replicas: Replicas | None
    complete: bool
    stale_reason: str | None = None
    stale_s: float = 0
    deadline_s: float | None = None


def place(view: FleetView, job: Job, *, complete: bool = True, shown: int | None = None) -> Placement:
    """`shown` is how many hosts to list, if that is not the replicas' own number."""
    count = job.count or DEFAULT_COUNT
    if job.replicas_for is not None:
        count = min(job.count or MAX_REPLICAS, MAX_REPLICAS)
    with view.lock:
        stale = view.staleness()
        picks, eligible = _rank(view, job, count, view.unheard_s(stale))
    replicas = None
    if job.replicas_for is not None:
        replicas = fewest_replicas([pick.chance for pick in picks], job.replicas_for, job.correlation)
        count = replicas.copies
    return Placement(
        duration_s=job.duration_s,
        hosts=picks[: shown or count],
        eligible=eligible,
        replicas=replicas,
        complete=complete and stale is None,
        stale_reason=stale.reason if stale else None,
        stale_s=stale.for_s if stale else 0,
        deadline_s=job.deadline_s,
    )


def _rank(view: FleetView, job: Job, count: int, unheard_s: float) -> tuple[tuple[Pick, ...], int]:
    """The best hosts, and how many are eligible."""
    now_s = view.now_s()
    conditions = view.conditions(now_s)
    forecasts = view.forecasts[: len(conditions)]
    min_chance = max(job.min_chance, ROUNDING)
    is_planned = job.deadline_s is not None or job.start is not None
    if is_planned:
        rows = passing_rows(view, job, has_condition(conditions, PLANNABLE) & forecasts["known"])
        outranked = 0
        claims, waits_s = planned_claims(view, rows, conditions, job, now_s, unheard_s)
    else:
        rows = passing_rows(view, job, (conditions == CONDITION_CODES["idle"]) & forecasts["has_curve"])
        rows, outranked = _shortlist(view, rows, job.duration_s, min_chance, count, now_s)
        claims = claimed_chances(view, rows, job.duration_s, now_s, unheard_s)
        waits_s = np.zeros(len(rows))
    chances = correct(view, rows, claims, job.duration_s)
    eligible = np.flatnonzero(chances >= min_chance)
    best = eligible[_best(view, rows[eligible], chances[eligible], count)]

    is_idle = conditions[rows[best]] == CONDITION_CODES["idle"]
    unbroken = chances[best]
    if job.deadline_s is not None:  # checkpoints guard against the breaks, which a deadline forgives
        unbroken = is_idle * claimed_chances(view, rows[best], job.duration_s, now_s, unheard_s)
    on_curve = is_idle & (waits_s[best] == 0)
    checkpoints_s = checkpoint_intervals_s(
        view, rows[best], job.duration_s, unbroken, job.checkpoint_cost_s, now_s, on_curve
    )
    extrapolated = are_extrapolated(view, rows[best], waits_s[best] + job.duration_s, now_s)
    picks = []
    for rank, safe_s in enumerate(safe_times_s(view, rows[best], now_s, unheard_s)):
        index = best[rank]
        row = rows[index]
        standing_row = view.standing_rows[row]
        state, status = state_and_status(CONDITIONS[conditions[row]])
        picks.append(
            Pick(
                host=view.hosts[row],
                label=view.labels[row],
                chance=float(chances[index]),
                cores=float(forecasts["cores"][row]),
                safe_s=int(safe_s) if is_idle[rank] and not np.isnan(safe_s) else None,
                checkpoint_s=int(checkpoints_s[rank]),
                learning=bool(forecasts["learning"][row]),
                synthetic=bool(forecasts["synthetic"][row]),
                name=view.standings.names[standing_row],
                tags=view.standings.tags(standing_row),
                hardware=view.hardware[row],
                claimed_chance=float(claims[index]),
                judged_promises=view.standings.judged_promises(standing_row),
                breaks_promises=view.standings.breaks_promises(standing_row),
                state=state,
                status=status,
                start=None if job.start is None else round(now_s + waits_s[index]),
                from_outlook=is_planned and bool(is_from_outlook(view.plans[row])),
                extrapolated=job.deadline_s is None and bool(extrapolated[rank]),
            )
        )
    return tuple(picks), len(eligible) + outranked


def _shortlist(
    view: FleetView, rows: Ints, duration_s: float, min_chance: float, count: int, now_s: float
) -> tuple[Ints, int]:
    """The rows whose exact chance is needed, and how many others surely reach `min_chance` but not the best `count`.

    A curve never rises, so its values at the horizons around the job bound the chance at little cost. With a
    forecast's age e of at most E: S(E + d) <= S(e + d) / S(e) <= S(d) / S(E). The correction keeps claims in
    order and raises none, so the lower bound is corrected and the upper one holds as it is.
    """
    if len(rows) <= count or duration_s + _FRESH_AGE_S > SURVIVAL_HORIZONS_S[-1]:
        return rows, 0
    forecasts = view.forecasts[: len(view.hosts)]
    curves = view.horizon_chances[: len(view.hosts)]
    is_fresh = forecasts["issued_at"] >= now_s - _FRESH_AGE_S
    is_bounded = is_fresh & (forecasts["ends_in_s"] >= SURVIVAL_HORIZONS_S[-1])

    horizon_after = bisect_left(SURVIVAL_HORIZONS_S, duration_s + _FRESH_AGE_S)
    lower_bounds = (curves[:, horizon_after] * is_bounded)[rows] - 2 * ROUNDING

    horizon_before = bisect_right(SURVIVAL_HORIZONS_S, duration_s) - 1
    at_duration = curves[:, horizon_before] if horizon_before >= 0 else 1.0
    at_fresh_age = np.maximum(curves[:, SURVIVAL_HORIZONS_S.index(_FRESH_AGE_S)], _TINY)
    upper_bounds = np.where(is_bounded, at_duration / at_fresh_age, 1)[rows] + ROUNDING
    lower_bounds = correct(view, rows, lower_bounds, duration_s)

    needed_for_the_best = np.sort(lower_bounds)[-count]
    is_outranked = (lower_bounds >= min_chance) & (upper_bounds + 2 * ROUNDING < needed_for_the_best)
    may_be_eligible = upper_bounds >= min_chance - ROUNDING / 4
    return rows[may_be_eligible & ~is_outranked], int(np.count_nonzero(is_outranked))


def _best(view: FleetView, rows: Ints, chances: Floats, count: int) -> list[int]:
    """Indices by falling chance. Ties go to the lower host id, so that every reader gives the same answer."""
    cut_off = np.partition(chances, -count)[-count] if len(chances) > count else 0
    tied = np.flatnonzero(chances == cut_off)
    if len(tied) > count:  # in a new fleet most hosts tie at the cap, and sorting all their ids is slow
        prefixes = view.id_prefixes[rows[tied]]
        tied = tied[prefixes <= np.partition(prefixes, count)[count]]
    indices = np.append(np.flatnonzero(chances > cut_off), tied)
    hosts = [view.hosts[row] for row in rows[indices].tolist()]
    ranked = zip((-chances[indices]).tolist(), hosts, indices.tolist(), strict=True)
    return [index for _, _, index in heapq.nsmallest(count, ranked)]
