"""Reading a published forecast for an unbroken job that starts later.

`plan_rows.py` explains the first three arguments of each function.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from idlecast.models.contract import HOURLY_STEPS, START_HOURS
from idlecast.models.curve import HOSTS_AT_A_TIME, Rows
from idlecast.models.history import DAY, HOUR, MINUTE, Bools, Floats, Ints
from idlecast.models.plan_rows import HAZARD_SUM, IDLE_SUM, STEPS, AgedPlans, in_batches

MAX_START_S = 48 * HOUR

# An idle host's job is not put off by less than this.
_LEAST_WAIT_S = HOUR
# A host that is not idle now, or stops being so, needs about this long to be idle again.
_RETURN_S = 10 * MINUTE
_NEGLIGIBLE = 1e-6
_LEAST_LOG_STAY = np.log(_NEGLIGIBLE, dtype=np.float32)
_START_HOURS = np.arange(START_HOURS)
_SEARCH_WIDTH = 64  # the start hours, padded to the bits of an integer; `argmax` is three times as fast on these
# A later start must be this much likelier for each hour of waiting, so that rounding never decides between two.
_WAITING_COST_PER_HOUR = 1e-4
_WAITING_DISCOUNTS = (1 - _WAITING_COST_PER_HOUR * np.arange(1, _SEARCH_WIDTH + 1)).astype(np.float32)


class BestStart(NamedTuple):
    """For each host. `start_s` is from now, and is 0 if the host has no chance at any start."""

    start_s: Floats
    chance: Floats


def _steps(hours: Floats) -> tuple[Ints, Floats]:
    """The step that holds each time, and the share of it that has passed. The last step goes on for ever."""
    places = np.minimum(hours, HOURLY_STEPS) + np.maximum(hours - HOURLY_STEPS, 0) * (HOUR / DAY)
    step = np.minimum(places, STEPS - 1).astype(np.int64)
    return step, places - step


def _hazard_until(plans: AgedPlans, hours: Floats) -> Floats:
    step, passed = _steps(hours)
    before = plans.cells(HAZARD_SUM, step)
    return before + passed * (plans.cells(HAZARD_SUM, step + 1) - before)


def _idle_chance(plans: AgedPlans, hours: Floats, hazard_until: Floats) -> Floats:
    """Between two hours' chances, but at least that of being idle at the first and staying so."""
    hour = np.minimum(hours, START_HOURS - 1).astype(np.int64)
    following = np.minimum(hour + 1, START_HOURS - 1)
    at_hour = plans.cells(IDLE_SUM, hour + 1) - plans.cells(IDLE_SUM, hour)
    at_following = plans.cells(IDLE_SUM, following + 1) - plans.cells(IDLE_SUM, following)
    between = at_hour + (hours - hour) * (at_following - at_hour)
    stayed = at_hour * np.exp(plans.cells(HAZARD_SUM, hour) - hazard_until)
    return np.where(hours < START_HOURS, np.minimum(np.maximum(between, stayed), 1), 0)


def _in_either_spell(plans: AgedPlans, from_s: Floats, until_s: Floats, idle_at_start: Floats, stays: Floats) -> Floats:
    """The survival curve answers for the present spell, and the plans only for one that is yet to begin."""
    newly_idle = np.maximum(idle_at_start - plans.unbroken_chance(from_s), 0)
    in_a_later_spell = plans.given_what_is_known(newly_idle * stays)
    in_a_later_spell[in_a_later_spell < _NEGLIGIBLE] = 0
    return plans.unbroken_chance(until_s) + in_a_later_spell


def _chance(plans: AgedPlans, duration_s: Floats, start_s: Floats) -> Floats:
    from_s = plans.age_s + start_s
    until_s = from_s + duration_s
    start_hours = plans.hours(from_s)
    hazard_before = _hazard_until(plans, start_hours)
    idle_at_start = _idle_chance(plans, start_hours, hazard_before)
    stays = np.exp(hazard_before - _hazard_until(plans, plans.hours(until_s)))

    stays *= np.minimum(start_s / _RETURN_S, 1) * (until_s <= plans.quiet_known_s)

    chance = _in_either_spell(plans, from_s, until_s, idle_at_start, stays)
    for quiet_from_s, quiet_until_s in plans.quiet_ranges_s(until_s):
        chance[(quiet_from_s < until_s) & (from_s < quiet_until_s)] = 0
    return chance


def _bits_below(hours: Floats) -> Ints:
    """For each host, an integer with bit h set for each start hour h below the time."""
    return np.left_shift(1, np.clip(np.ceil(hours), 0, START_HOURS).astype(np.int64)) - 1


def _allowed_hours(plans: AgedPlans, duration_s: float) -> NDArray[np.uint8]:
    """By host and hour: 1 if a window may start then. A bit for each hour makes a quiet range one operation a host."""
    soonest_s = plans.age_s + np.where(plans.idle, _LEAST_WAIT_S, _RETURN_S)
    latest_s = np.minimum(plans.age_s + MAX_START_S, plans.quiet_known_s - duration_s)
    allowed = _bits_below(np.floor(plans.hours(latest_s)) + 1) & ~_bits_below(plans.hours(soonest_s))
    for quiet_from_s, quiet_until_s in plans.quiet_ranges_s(latest_s + duration_s):
        ends_in_time = _bits_below(np.floor(plans.hours(quiet_from_s - duration_s)) + 1)
        allowed &= ends_in_time | ~_bits_below(plans.hours(quiet_until_s))
    as_bytes = allowed.astype("<i8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(as_bytes, axis=1, bitorder="little")


class _HourSearch:
    """Scores every whole-hour start of one duration. All hosts' windows end in the same columns of their rows.

    Allocating the arrays afresh for each batch of hosts took longer than the arithmetic, so they are kept.
    """

    def __init__(self, duration_s: float) -> None:
        self.duration_s = duration_s
        step, passed = _steps(_START_HOURS.astype(np.float64) + duration_s / HOUR)
        # Times the cumulative hazards: the logarithm of the chance of no break in each window.
        self._to_log_stays = np.zeros((step[-1] + 2, START_HOURS), np.float32)
        self._to_log_stays[_START_HOURS, _START_HOURS] = 1
        self._to_log_stays[step, _START_HOURS] -= 1 - passed
        self._to_log_stays[step + 1, _START_HOURS] -= passed
        self._merits = np.zeros((HOSTS_AT_A_TIME, _SEARCH_WIDTH), np.float32)
        self._idle_chances = np.zeros_like(self._merits)

    def best_hours(self, plans: AgedPlans) -> tuple[Ints, Bools]:
        """Each host's best hour, and whether a window may start then."""
        hosts = len(plans.rows)
        idle_sums = plans.rows[:, IDLE_SUM]
        np.subtract(idle_sums[:, 1:], idle_sums[:, :-1], out=self._idle_chances[:hosts, :START_HOURS])
        merits = self._merits[:hosts]
        hazard_sums = plans.rows[:, HAZARD_SUM][:, : len(self._to_log_stays)]
        np.matmul(hazard_sums, self._to_log_stays, out=merits[:, :START_HOURS])
        np.clip(merits, _LEAST_LOG_STAY, np.float32(0), out=merits)
        np.exp(merits, out=merits)
        merits *= self._idle_chances[:hosts]
        merits *= _allowed_hours(plans, self.duration_s)
        merits *= _WAITING_DISCOUNTS
        hours = merits.argmax(axis=1)
        return hours, merits[np.arange(hosts), hours] > 0


def _best(search: _HourSearch, plans: AgedPlans) -> Floats:
    duration_s = search.duration_s
    hour, is_allowed = search.best_hours(plans)
    idle_at_start = np.minimum(plans.cells(IDLE_SUM, hour + 1) - plans.cells(IDLE_SUM, hour), 1)
    stays = np.exp(plans.cells(HAZARD_SUM, hour) - _hazard_until(plans, hour.astype(np.float64) + duration_s / HOUR))
    from_s = np.maximum(hour * HOUR - plans.hour_began_s, 0)
    later = is_allowed * _in_either_spell(plans, from_s, from_s + duration_s, idle_at_start, stays)
    now = plans.unbroken_chance(plans.age_s + duration_s)
    waits = (later >= _NEGLIGIBLE) & (later * _WAITING_DISCOUNTS[hour] > now)
    start_s = from_s - plans.age_s
    return np.column_stack([np.where(waits, start_s, 0), np.where(waits, later, now)])


def window_chance(rows: Rows, age_s: ArrayLike, idle: ArrayLike, duration_s: ArrayLike, start_s: ArrayLike) -> Floats:
    """Each host's chance of being idle throughout the duration, from `start_s` (0 or more) seconds from now.

    At a start of 0 it is the survival curve's chance.
    Past the plans' last hour, only the present spell counts.
    """
    return in_batches(_chance, rows, age_s, idle, duration_s, start_s)


def best_start(rows: Rows, age_s: ArrayLike, idle: ArrayLike, duration_s: float) -> BestStart:
    """Each host's likeliest window, with its `window_chance`. It starts now, or at a whole hour of the host's clock.

    The hours tried are those within 48 hours, but for the next hour of an idle host and ten minutes of any other.
    The plans alone choose among them, since to read the curve at every hour would take several times as long.
    """
    start_s, chance = in_batches(partial(_best, _HourSearch(duration_s)), rows, age_s, idle).T
    return BestStart(start_s, chance)
