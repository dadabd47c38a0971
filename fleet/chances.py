"""Each host's chance for each kind of job: as it claims it, and as its record supports it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idlecast.fleet.correction import corrected_chances
from idlecast.fleet.job import Job
from idlecast.fleet.standings import THOUSANDTHS
from idlecast.fleet.view import CONDITION_CODES, FleetView, HostCondition, has_condition
from idlecast.models.contract import LEAST_SAFE_CHANCE, SAFE_RISK
from idlecast.models.curve import is_extrapolated, lasting_chance, lasting_time_s
from idlecast.models.deadlines import deadline_chance
from idlecast.models.history import HOUR, MINUTE, WEEK, Bools, Floats, Ints
from idlecast.models.windows import best_start, window_chance

ROUNDING = 1e-4
"""Chances are published with four decimals."""
AWAY: tuple[HostCondition, ...] = ("stopped", "lost", "expired")
PLANNABLE: tuple[HostCondition, ...] = ("idle", "busy", "off", "unknown", *AWAY)
_AWAY_FOR_AT_LEAST_S = HOUR
"""A host that is away is planned for by its last forecast, but no time before this counts."""
_TWO_THREADS_FROM_HOSTS = 50_000
_SAFE_TIMES_S = (60, 120, 300, 600, 900, 1800, 2700, *(hours * HOUR for hours in (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24)))
"""The steps to which a safe time is cut when the host's record does not support it."""
_JOB_LENGTHS_S = np.geomspace(MINUTE, WEEK, 96).tolist()
"""Each is a tenth longer than the last."""
_SHARES_OF_A_JOB = (np.arange(32)[:, None] + 0.5) / 32


class PlannedClaims(NamedTuple):
    """For each host, its own chance and the time until the start that gives it."""

    chances: Floats
    waits_s: Floats


def correct(view: FleetView, rows: Ints, claims: ArrayLike, duration_s: float) -> Floats:
    """The chances that the records of these hosts support, for any kind of job that needs `duration_s` of idle time."""
    return corrected_chances(view.standings, view.standing_rows[rows], claims, duration_s).round(4)


def claimed_chances(view: FleetView, rows: Ints, duration_s: ArrayLike, now_s: float, unheard_s: float) -> Floats:
    """The host's own chance of staying idle until the job's end, given that it was idle when we last could hear."""
    ages_s = _ages_s(view, rows, now_s)
    heard_ages_s = np.maximum(ages_s - unheard_s, 0)
    durations_s = ages_s - heard_ages_s + np.asarray(duration_s)
    return _in_two_threads(partial(lasting_chance, view.plans), heard_ages_s, durations_s, rows).round(4)


def are_extrapolated(view: FleetView, rows: Ints, until_s: ArrayLike, now_s: float) -> Bools:
    """Whether a job that ends `until_s` from now goes past all that the host's forecast speaks of."""
    return is_extrapolated(view.plans, _ages_s(view, rows, now_s), until_s, rows) | (np.asarray(until_s) > WEEK)


def _ages_s(view: FleetView, rows: Ints, now_s: float) -> Floats:
    ages_s: Floats = np.maximum(now_s - view.forecasts["issued_at"][rows], 0)
    return ages_s


def _in_two_threads(answer: Callable[..., ArrayLike], *by_host: ArrayLike) -> Floats:
    """`answer(*by_host)`, whose last axis is the hosts'. Reading a large fleet's rows mostly waits for memory."""
    hosts = np.shape(by_host[0])[0]
    if hosts < _TWO_THREADS_FROM_HOSTS:
        return np.asarray(answer(*by_host))
    halves = (np.array_split(values, 2) if np.ndim(values) else (values, values) for values in by_host)
    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(answer, *halves)), axis=-1)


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
        deadlines_s = job.deadline_s - delays_s
        chances = _in_two_threads(deadline_chance, plans, ages_s + delays_s, is_idle, job.duration_s, deadlines_s)
    elif job.wants_best_start:
        waits_s, chances = _in_two_threads(best_start, plans, ages_s + delays_s, is_idle, job.duration_s)
        waits_s = waits_s + delays_s
    else:
        waits_s = np.full(len(plans), job.wait_s(now_s))
        chances = _in_two_threads(window_chance, plans, ages_s, is_idle, job.duration_s, waits_s)
        chances *= waits_s >= delays_s
    if is_most:
        chances = chances[rows]
        waits_s = waits_s[rows]
    if unheard_s:  # these chances take an idle host to be idle still
        idle = np.flatnonzero(conditions[rows] == CONDITION_CODES["idle"])
        chances[idle] *= claimed_chances(view, rows[idle], 0, now_s, unheard_s)
    return PlannedClaims(chances.round(4), waits_s)


def safe_times_s(view: FleetView, rows: Ints, now_s: float, unheard_s: float) -> Floats:
    """Each host's own safe time from now, as far as both its curve and its record bear it out. NaN if it has none."""
    ages_s = _ages_s(view, rows, now_s)
    heard_ages_s = np.maximum(ages_s - unheard_s, 0)
    on_the_curve_s = heard_ages_s + lasting_time_s(view.plans, heard_ages_s, LEAST_SAFE_CHANCE, rows)
    safe_s: Floats = np.maximum(np.minimum(view.forecasts["safe_s"][rows], on_the_curve_s) - ages_s, 0)
    standings = view.standings
    is_corrected = np.minimum(standings.proofs.min(axis=0), standings.factors[-1]) < THOUSANDTHS
    beyond = np.flatnonzero(is_corrected[view.standing_rows[rows]])
    safe_chance = 1 - SAFE_RISK
    for supported_s, step_s in pairwise((0, *_SAFE_TIMES_S)):
        beyond = beyond[safe_s[beyond] > supported_s]
        if len(beyond) == 0:
            break
        # The step may lie past the safe time. What is asked is whether the record supports a safe chance there.
        claims = np.maximum(claimed_chances(view, rows[beyond], step_s, now_s, unheard_s), safe_chance)
        safe_s[beyond[correct(view, rows[beyond], claims, step_s) < safe_chance]] = supported_s
    return np.floor(safe_s)


def longest_jobs_s(view: FleetView, rows: Ints, min_chance: float, now_s: float) -> Floats:
    """For each idle host, the longest unbroken job from now whose corrected chance is at least `min_chance`."""
    longest_s = np.full(len(rows), _JOB_LENGTHS_S[-1])
    undecided = np.arange(len(rows))
    shorter_claims = np.ones(len(rows))
    for shorter_s, length_s in pairwise((0, *_JOB_LENGTHS_S)):
        asked = rows[undecided]
        claims = claimed_chances(view, asked, length_s, now_s, 0)
        fails = correct(view, asked, claims, length_s) < min_chance
        if fails.any():
            # The curve may drop at once within a step, so it is read there, under the step's worst correction.
            failing = asked[fails]
            supported_shares = correct(view, failing, shorter_claims[fails], length_s) / shorter_claims[fails]
            needed_claims = min_chance / np.maximum(supported_shares, ROUNDING)
            within_s = lasting_time_s(view.plans, _ages_s(view, failing, now_s), needed_claims, failing)
            longest_s[undecided[fails]] = np.clip(within_s, shorter_s, length_s)
        undecided = undecided[~fails]
        shorter_claims = claims[~fails]
        if not len(undecided):
            break
    return longest_s


def checkpoint_intervals_s(
    view: FleetView, rows: Ints, durations_s: ArrayLike, chances: Floats, cost_s: float, now_s: float, on_curve: Bools
) -> Ints:
    """Young's rule, sqrt(2 x cost x mean time to failure), for jobs with these `chances` of running unbroken.

    That time is the job's expected run over its chance of failing. For a job `on_curve`, one that starts now on an idle
    host, the curve says when it would fail, and the correction adds a steady hazard. Other jobs have only the latter.
    """
    durations_s = np.broadcast_to(np.asarray(durations_s, np.float64), len(rows))
    chances = np.clip(chances, ROUNDING, 1 - ROUNDING)
    times_s = _SHARES_OF_A_JOB * durations_s
    on_the_way = claimed_chances(view, np.tile(rows, len(times_s)), times_s.ravel(), now_s, 0).reshape(times_s.shape)
    at_the_end = np.maximum(claimed_chances(view, rows, durations_s, now_s, 0), ROUNDING)
    by_the_curve = on_the_way * np.minimum(chances / at_the_end, 1) ** _SHARES_OF_A_JOB
    runs_s = durations_s * np.where(on_curve, by_the_curve, chances**_SHARES_OF_A_JOB).mean(axis=0)
    best_s = np.maximum(np.sqrt(2 * cost_s * runs_s / (1 - chances)), cost_s)
    intervals_s: Ints = np.ceil(np.minimum(best_s, durations_s)).astype(np.int64)
    return intervals_s
