"""Ranks hosts by their chance of staying idle for a job."""

import fnmatch
import heapq
import math
import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from idlecast.fleet.correction import corrected_chances
from idlecast.fleet.names import check_tags
from idlecast.fleet.replicas import DEFAULT_CORRELATION, MAX_REPLICAS, Replicas, fewest_replicas
from idlecast.fleet.view import CONDITION_CODES, FleetView
from idlecast.models.contract import SAFE_RISK, SURVIVAL_HORIZONS_S
from idlecast.models.history import DAY, HOUR, Floats, Ints
from idlecast.models.survival import chance_at
from idlecast.protocol.messages import Hardware
from idlecast.runtime.errors import InputError

DEFAULT_COUNT = 10
MAX_COUNT = 10_000
MAX_DURATION_S = 30 * DAY
DEFAULT_CHECKPOINT_COST_S = 60.0
_FRESH_AGE_S = 900
"""One of the curve's horizons, and older than nearly every forecast on offer."""
_ROUNDING = 1e-4
"""Chances are published with four decimals."""
_TINY = 1e-12
_SAFE_TIMES_S = (60, 120, 300, 600, 900, 1800, 2700, *(hours * HOUR for hours in (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24)))
"""The steps to which a safe time is cut when the host's record does not support it."""


@dataclass(frozen=True)
class Pick:
    """A host on offer. `safe_s` is the idle time from now that it reaches 95 times in 100.

    `chance` is the host's `claimed_chance`, corrected by its record of `judged_promises`. The operator sets `name`
    and `tags`, whereas the `label` is the host's own word.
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


@dataclass(frozen=True)
class Job:
    """What is asked for. With `replicas_for`, `count` is the most copies to make."""

    duration_s: float
    count: int | None = None
    min_chance: float = 0
    min_cores: float = 0
    label: str | None = None
    replicas_for: float | None = None
    correlation: float = DEFAULT_CORRELATION
    checkpoint_cost_s: float = DEFAULT_CHECKPOINT_COST_S
    tags: tuple[str, ...] = ()
    min_memory_bytes: float = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "tags", check_tags(self.tags))
        for holds, rule in (
            (0 < self.duration_s <= MAX_DURATION_S, "the duration must be above zero and at most 30 days"),
            (self.count is None or 1 <= self.count <= MAX_COUNT, f"the count must be from 1 to {MAX_COUNT}"),
            (0 <= self.min_chance <= 1, "the least chance must be from 0 to 1"),
            (0 <= self.min_cores < math.inf, "the least number of cores must be 0 or more"),
            (0 <= self.min_memory_bytes <= 2**53, "the least memory must be from 0 to 8192T"),
            (self.label is None or len(self.label) <= 200, "the label must be at most 200 characters long"),
            (self.replicas_for is None or 0 < self.replicas_for < 1, "the replicas' chance must be between 0 and 1"),
            (0 <= self.correlation <= 1, "the correlation must be from 0 to 1"),
            (0 < self.checkpoint_cost_s <= DAY, "the checkpoint cost must be above zero and at most a day"),
        ):
            if not holds:
                raise InputError(rule)


def correct(view: FleetView, rows: Ints, claims: ArrayLike, duration_s: float) -> Floats:
    """The chances that the records of these hosts support, for any kind of job that needs `duration_s` of idle time."""
    return corrected_chances(view.standings, view.standing_rows[rows], claims, duration_s).round(4)


def claimed_chances(view: FleetView, rows: Ints, duration_s: float, now_s: float, unheard_s: float) -> Floats:
    """The host's own chance of staying idle until the job's end, given that it was idle when we last could hear."""
    curves = view.curves.take(rows, axis=0)
    ends_in_s = view.forecasts["ends_in_s"][rows]
    ages_s = np.maximum(now_s - view.forecasts["issued_at"][rows], 0)
    so_far = chance_at(curves, np.maximum(ages_s - unheard_s, 0), ends_in_s)
    to_the_end = chance_at(curves, ages_s + duration_s, ends_in_s)
    return (to_the_end / np.maximum(so_far, _TINY)).round(4)


def safe_times_s(view: FleetView, rows: Ints, now_s: float) -> list[int | None]:
    """Each host's own safe time, less its age, and cut at the first step where its record does not support it."""
    ages_s = np.maximum(now_s - view.forecasts["issued_at"][rows], 0)
    safe_s = np.maximum(view.forecasts["safe_s"][rows] - ages_s, 0)
    safe_chance = 1 - SAFE_RISK
    for supported_s, step_s in pairwise((0, *_SAFE_TIMES_S)):
        beyond = np.flatnonzero(safe_s > supported_s)
        if len(beyond) == 0:
            break
        # Within its safe time a host claims at least the safe chance, whatever its curve says.
        claims = np.maximum(claimed_chances(view, rows[beyond], step_s, now_s, 0), safe_chance)
        safe_s[beyond[correct(view, rows[beyond], claims, step_s) < safe_chance]] = supported_s
    return [None if math.isnan(time_s) else int(time_s) for time_s in safe_s.tolist()]


def checkpoint_interval_s(chance: float, job: Job) -> int:
    """Young's rule, sqrt(2 x cost x mean time to failure), at the steady hazard that gives this chance."""
    hazard = -math.log(min(max(chance, _ROUNDING), 1 - _ROUNDING)) / job.duration_s
    best_s = max(math.sqrt(2 * job.checkpoint_cost_s / hazard), job.checkpoint_cost_s)
    return math.ceil(min(best_s, job.duration_s))


def place(view: FleetView, job: Job, *, complete: bool = True, shown: int | None = None) -> Placement:
    """`shown` is how many hosts to list, if that is not the replicas' own number."""
    count = job.count or DEFAULT_COUNT
    if job.replicas_for is not None:
        count = min(job.count or MAX_REPLICAS, MAX_REPLICAS)
    min_chance = max(job.min_chance, _ROUNDING)
    with view.lock:
        now_s = view.now_s()
        stale = view.staleness()
        candidates = _candidates(view, job, now_s)
        rows, outranked = _shortlist(view, candidates, job.duration_s, min_chance, count, now_s)
        claims = claimed_chances(view, rows, job.duration_s, now_s, view.unheard_s(stale))
        chances = correct(view, rows, claims, job.duration_s)
        is_eligible = chances >= min_chance
        rows = rows[is_eligible]
        claims = claims[is_eligible]
        chances = chances[is_eligible]
        best = _best(view, rows, chances, count)
        safe_s = safe_times_s(view, rows[best], now_s)
        picks = tuple(
            _pick(view, rows[i], chances[i], claims[i], time_s, job) for i, time_s in zip(best, safe_s, strict=True)
        )
    replicas = None
    if job.replicas_for is not None:
        replicas = fewest_replicas([pick.chance for pick in picks], job.replicas_for, job.correlation)
        count = replicas.copies
    listed = picks[: shown or count]
    eligible = len(rows) + outranked
    if stale:
        return Placement(job.duration_s, listed, eligible, replicas, False, stale.reason, stale.for_s)
    return Placement(job.duration_s, listed, eligible, replicas, complete)


def _candidates(view: FleetView, job: Job, now_s: float) -> Ints:
    """The rows that are on offer and pass the job's filters."""
    forecasts = view.forecasts[: len(view.hosts)]
    passes = (view.conditions(now_s) == CONDITION_CODES["idle"]) & forecasts["has_curve"]
    if job.min_cores:
        passes &= forecasts["cores"] >= job.min_cores
    if job.min_memory_bytes:
        passes &= forecasts["free_memory_bytes"] >= job.min_memory_bytes
    if job.tags:
        passes &= view.standings.have_tags(job.tags)[view.standing_rows[: len(passes)]]
    rows = np.flatnonzero(passes)
    if job.label is None:
        return rows
    only_stars_are_wild = re.sub(r"[\[?]", r"[\g<0>]", job.label)
    pattern = re.compile(fnmatch.translate(only_stars_are_wild), re.IGNORECASE)
    labels = view.labels
    return np.array([row for row in rows.tolist() if (label := labels[row]) and pattern.match(label)], np.int64)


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
    curves = view.curves[: len(view.hosts)]
    is_bounded = (forecasts["issued_at"] >= now_s - _FRESH_AGE_S) & (forecasts["ends_in_s"] == np.inf)

    horizon_after = bisect_left(SURVIVAL_HORIZONS_S, duration_s + _FRESH_AGE_S)
    lower_bounds = (curves[:, horizon_after] * is_bounded)[rows] - 2 * _ROUNDING

    horizon_before = bisect_right(SURVIVAL_HORIZONS_S, duration_s) - 1
    at_duration = curves[:, horizon_before] if horizon_before >= 0 else 1.0
    at_fresh_age = np.maximum(curves[:, SURVIVAL_HORIZONS_S.index(_FRESH_AGE_S)], _TINY)
    upper_bounds = np.where(is_bounded, at_duration / at_fresh_age, 1)[rows] + _ROUNDING
    lower_bounds = correct(view, rows, lower_bounds, duration_s)

    needed_for_the_best = np.sort(lower_bounds)[-count]
    is_outranked = (lower_bounds >= min_chance) & (upper_bounds + 2 * _ROUNDING < needed_for_the_best)
    may_be_eligible = upper_bounds >= min_chance - _ROUNDING / 4
    return rows[may_be_eligible & ~is_outranked], int(np.count_nonzero(is_outranked))


def _best(view: FleetView, rows: Ints, chances: Floats, count: int) -> list[int]:
    """Indices by falling chance. Ties go to the lower host id, so that every reader gives the same answer."""
    cut_off = np.partition(chances, -count)[-count] if len(chances) > count else 0
    indices = np.flatnonzero(chances >= cut_off)
    hosts = [view.hosts[row] for row in rows[indices].tolist()]
    ranked = zip((-chances[indices]).tolist(), hosts, indices.tolist(), strict=True)
    return [index for _, _, index in heapq.nsmallest(count, ranked)]


def _pick(view: FleetView, row: int, chance: float, claim: float, safe_s: int | None, job: Job) -> Pick:
    forecast = view.forecasts[row]
    standings = view.standings
    standing_row = view.standing_rows[row]
    return Pick(
        host=view.hosts[row],
        label=view.labels[row],
        chance=float(chance),
        cores=float(forecast["cores"]),
        safe_s=safe_s,
        checkpoint_s=checkpoint_interval_s(chance, job),
        learning=bool(forecast["learning"]),
        synthetic=bool(forecast["synthetic"]),
        name=standings.names[standing_row],
        tags=standings.tags(standing_row),
        hardware=view.hardware[row],
        claimed_chance=float(claim),
        judged_promises=standings.judged_promises(standing_row),
        breaks_promises=standings.breaks_promises(standing_row),
    )
