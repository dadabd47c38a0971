"""Each host's chance for each kind of job: as it claims it, and as its record supports it."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idlecast.fleet.correction import corrected_chances
from idlecast.fleet.job import Job
from idlecast.fleet.view import CONDITION_CODES, FleetView, HostCondition, has_condition
from idlecast.models.contract import SAFE_RISK
from idlecast.models.curve import Rows
from idlecast.models.deadlines import deadline_chance
from idlecast.models.history import HOUR, MINUTE, WEEK, Bools, Floats, Ints
from idlecast.models.survival import chance_at
from idlecast.models.windows import best_start, window_chance

ROUNDING = 1e-4
"""Chances are published with four decimals."""
AWAY: tuple[HostCondition, ...] = ("stopped", "lost", "expired")
PLANNABLE: tuple[HostCondition, ...] = ("idle", "busy", "off", "unknown", *AWAY)
_AWAY_FOR_AT_LEAST_S = HOUR
"""A host that is away is planned for by its last forecast, but no time before this counts."""
_TINY = 1e-12
_TWO_THREADS_FROM_HOSTS = 50_000
_SAFE_TIMES_S = (60, 120, 300, 600, 900, 1800, 2700, *(hours * HOUR for hours in (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24)))
"""The steps to which a safe time is cut when the host's record does not support it."""
_JOB_LENGTHS_S = np.geomspace(MINUTE, WEEK, 96).tolist()
"""Each is a tenth longer than the last."""


class PlannedClaims(NamedTuple):
    """For each host, its own chance and the time until the start that gives it."""

    chances: Floats
    waits_s: Floats


def correct(view: FleetView, rows: Ints, claims: ArrayLike, duration_s: float) -> Floats:
    """The chances that the records of these hosts support, for any kind of job that needs `duration_s` of idle time."""
    return corrected_chances(view.standings, view.standing_rows[rows], claims, duration_s).round(4)


def claimed_chances(view: FleetView, rows: Ints, duration_s: ArrayLike, now_s: float, unheard_s: float) -> Floats:
    """The host's own chance of staying idle until the job's end, given that it was idle when we last could hear."""
    curves = view.curves.take(rows, axis=0)
    ends_in_s = view.forecasts["ends_in_s"][rows]
    ages_s = np.maximum(now_s - view.forecasts["issued_at"][rows], 0)
    so_far = chance_at(curves, np.maximum(ages_s - unheard_s, 0), ends_in_s)
    to_the_end = chance_at(curves, ages_s + np.asarray(duration_s), ends_in_s)
    return (to_the_end / np.maximum(so_far, _TINY)).round(4)


def _best_starts(plans: Rows, ages_s: Floats, is_idle: Bools, duration_s: float) -> tuple[Floats, Floats]:
    """The slowest kind of pick. For 226,000 hosts, a second thread cuts the search from 86 to 56 ms."""
    if len(plans) < _TWO_THREADS_FROM_HOSTS:
        return best_start(plans, ages_s, is_idle, duration_s)
    halves = (np.array_split(values, 2) for values in (plans, ages_s, is_idle))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(best_start, *halves, repeat(duration_s))
    return np.append(first.start_s, second.start_s), np.append(first.chance, second.chance)


def planned_claims(
    view: FleetView, rows: Ints, conditions: np.ndarray, job: Job, now_s: float, unheard_s: float
) -> PlannedClaims:
    """For a job with a deadline or a start. `conditions` are those of every row of the view."""
    # Copying the plans of most hosts would cost more than answering for them all.
    is_most = 2 * len(rows) > len(conditions)
    asked = slice(len(conditions)) if is_most else rows
    plans = view.plans[asked]
    ages_s = now_s - view.forecasts["issued_at"][asked]
    is_idle: Bools = conditions[asked] == CONDITION_CODES["idle"]
    delays_s = _AWAY_FOR_AT_LEAST_S * has_condition(conditions[asked], AWAY)
    if job.deadline_s is not None:
        waits_s = np.zeros(len(plans))
        chances = deadline_chance(plans, ages_s + delays_s, is_idle, job.duration_s, job.deadline_s - delays_s)
    elif job.wants_best_start:
        waits_s, chances = _best_starts(plans, ages_s + delays_s, is_idle, job.duration_s)
        waits_s = waits_s + delays_s
    else:
        waits_s = np.full(len(plans), job.wait_s(now_s))
        chances = window_chance(plans, ages_s, is_idle, job.duration_s, waits_s) * (waits_s >= delays_s)
    if is_most:
        chances = chances[rows]
        waits_s = waits_s[rows]
    if unheard_s:  # these chances take an idle host to be idle still
        idle = np.flatnonzero(conditions[rows] == CONDITION_CODES["idle"])
        chances[idle] *= claimed_chances(view, rows[idle], 0, now_s, unheard_s)
    return PlannedClaims(chances.round(4), waits_s)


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


def longest_jobs_s(view: FleetView, rows: Ints, min_chance: float, now_s: float) -> Floats:
    """For each idle host, the longest unbroken job from now whose corrected chance is at least `min_chance`."""
    longest_s = np.full(len(rows), _JOB_LENGTHS_S[-1])
    undecided = np.arange(len(rows))
    shorter_chances = np.ones(len(rows))
    for shorter_s, length_s in pairwise((0, *_JOB_LENGTHS_S)):
        asked = rows[undecided]
        chances = correct(view, asked, claimed_chances(view, asked, length_s, now_s, 0), length_s)
        fails = chances < min_chance
        share_of_step = (shorter_chances[fails] - min_chance) / (shorter_chances[fails] - chances[fails])
        longest_s[undecided[fails]] = shorter_s + share_of_step * (length_s - shorter_s)
        undecided = undecided[~fails]
        shorter_chances = chances[~fails]
        if not len(undecided):
            break
    # The chance falls to nothing where quiet hours begin, which no line between two lengths can show.
    until_quiet_s = view.forecasts["ends_in_s"][rows] - np.maximum(now_s - view.forecasts["issued_at"][rows], 0)
    limited_s: Floats = np.clip(until_quiet_s, 0, longest_s)
    return limited_s


def checkpoint_interval_s(chance: float, duration_s: float, checkpoint_cost_s: float) -> int:
    """Young's rule, sqrt(2 x cost x mean time to failure), at the steady hazard that gives this chance."""
    hazard = -math.log(min(max(chance, ROUNDING), 1 - ROUNDING)) / duration_s
    best_s = max(math.sqrt(2 * checkpoint_cost_s / hazard), checkpoint_cost_s)
    return math.ceil(min(best_s, duration_s))
