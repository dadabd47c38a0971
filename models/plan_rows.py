"""A published forecast as a row of float32, from which many hosts are answered for at once.

It begins with the survival curve, which `curve.py` reads. The functions of `deadlines.py` and `windows.py` read all of
it, and begin with the same three arguments, each with an entry for every host or one for all:

    rows    from `plan_row`. A row of zeros is a host with no forecast, whose every answer is 0.
    age_s   the time since the forecast's `issued_at`.
    idle    whether the host is known to be idle still, in the spell of its forecast.

Their other times are seconds from now. docs/plans.md gives the formulas.
"""

import struct
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from idlecast.models.contract import (
    DAILY_STEPS,
    DEADLINES_S,
    HOURLY_STEPS,
    OUTLOOK_HOURS,
    QUANTILE_LEVELS,
    START_HOURS,
)
from idlecast.models.curve import CURVE_WIDTH, HOSTS_AT_A_TIME, NO_CHANCE_HAZARD, Curves, Rows
from idlecast.models.curve_rows import HourlyBreaks, curve_row
from idlecast.models.forecast import MAX_QUIET_RANGES, Prediction
from idlecast.models.history import HOUR, MINUTE, WEEK, Bools, Floats, Ints
from idlecast.models.packing import CHANCE_BY_BYTE, MINUTES
from idlecast.models.plan_arrays import PlanArrays

STEPS = HOURLY_STEPS + DAILY_STEPS
_WIDTHS = (CURVE_WIDTH, 1, 1, 2 * MAX_QUIET_RANGES, len(DEADLINES_S) * len(QUANTILE_LEVELS))
_EDGES = list(accumulate((0, *_WIDTHS, START_HOURS + 1, STEPS + 1)))
(
    _CURVE,
    _FROM_OUTLOOK,  # 1 if the forecast had no plans
    _HOUR_BEGAN_S,
    _QUIET_S,  # the start and end of each range, then zeros
    IDLE_MINUTES,  # by deadline and level
    IDLE_SUM,  # the sum of the idle chances over the hours before each
    HAZARD_SUM,  # the cumulative hazard of a break, before each step
) = (slice(first, after) for first, after in pairwise(_EDGES))
ROW_WIDTH = _EDGES[-1]

_TINY = 1e-12
_LEAST_STAY = 1e-9  # keeps hazards finite
_HAZARD_BY_BYTE = -np.log(np.maximum(1 - CHANCE_BY_BYTE, _LEAST_STAY))
_HAZARDS: list[float] = _HAZARD_BY_BYTE.tolist()
_CHANCES: list[float] = CHANCE_BY_BYTE.tolist()
_NO_QUIET = (0,) * (2 * MAX_QUIET_RANGES)
_PACK_ROW = struct.Struct(f"{ROW_WIDTH}f").pack
_PACK_HEAD = struct.Struct(f"{IDLE_MINUTES.start}f").pack

# What an outlook's idle fraction is taken to say, by the fraction in percent.
_FRACTIONS = np.arange(101) / 100
_MAX_OUTLOOK_STAY = 0.99  # an outlook is rounded, and says little of short breaks
_OUTLOOK_STAY_POWER = 0.75  # 1 if hours failed independently; in fact breaks cluster
_OUTLOOK_HAZARDS = -np.log(np.maximum(_MAX_OUTLOOK_STAY * _FRACTIONS**_OUTLOOK_STAY_POWER, _LEAST_STAY))
_OUTLOOK_MINUTES = 60 * _FRACTIONS[:, None] * (_FRACTIONS[:, None] > 1 - np.array(QUANTILE_LEVELS))
_HOURS_BY_DEADLINE = 1.0 * (HOUR * np.arange(OUTLOOK_HOURS) < np.array(DEADLINES_S)[:, None])


def plan_row(forecast: Prediction) -> Rows:
    """The forecast's row, read-only. One with no `plans`, such as a released agent's, gets a cautious row."""
    survival = forecast.survival
    ends_in_s = survival.ends_in_s if survival and survival.ends_in_s is not None else np.inf
    plans = forecast.plans
    if plans is None:
        return _row_from_outlook(forecast.outlook, curve_row(survival, None, ends_in_s), ends_in_s)
    breaks = HourlyBreaks(
        plans.hour_began_s, [*accumulate([_HAZARDS[byte] for byte in plans.break_chances], initial=0.0)]
    )
    # For one row, plain Python is faster than numpy. `plan_rows` does the same for many.
    packed = _PACK_ROW(
        *curve_row(survival, breaks, min((ends_in_s, *plans.quiet_s[:1]))),
        0,
        plans.hour_began_s,
        *plans.quiet_s,
        *_NO_QUIET[len(plans.quiet_s) :],
        *MINUTES.unpack(plans.idle_minutes),
        *accumulate([_CHANCES[byte] for byte in plans.idle_chances], initial=0.0),
        *breaks.hazards,
    )
    return np.frombuffer(packed, np.float32)


def plan_rows(curves: Rows, plans: PlanArrays) -> Rows:
    """What `plan_row` gives for each. `curves` are from `curve_rows`."""
    rows = np.zeros((len(curves), ROW_WIDTH), np.float32)
    rows[:, _HOUR_BEGAN_S] = plans.hour_began_s[:, None]
    rows[:, _CURVE] = curves
    rows[:, IDLE_MINUTES] = plans.idle_minutes.reshape(len(rows), -1)
    rows[:, IDLE_SUM][:, 1:] = CHANCE_BY_BYTE.take(plans.idle_chances).cumsum(axis=1)
    rows[:, HAZARD_SUM][:, 1:] = _HAZARD_BY_BYTE.take(plans.break_chances).cumsum(axis=1)
    return rows


def _row_from_outlook(outlook: tuple[float, ...] | None, curve: list[float], ends_in_s: float) -> Rows:
    """An outlook does not say how its hours depend on one another, so each answer takes the worse case.

    For idle time they fail together: an hour counts toward a quantile only if it alone is that sure. For a window
    they fail almost independently. Nothing is promised past the outlook's end.
    """
    quiet_s = (ends_in_s, ends_in_s + MINUTE) if ends_in_s < WEEK else ()
    row = np.empty(ROW_WIDTH, np.float32)
    head = _PACK_HEAD(*curve, 1, 0, *quiet_s, *_NO_QUIET[len(quiet_s) :])
    row[: IDLE_MINUTES.start] = np.frombuffer(head, np.float32)
    percent = np.zeros(STEPS + 1, np.int64)  # entry 0 stands before the first hour
    hours = percent[1 : OUTLOOK_HOURS + 1]
    if outlook:
        hours[:] = np.rint(100 * np.array(outlook))
    row[IDLE_MINUTES] = (_HOURS_BY_DEADLINE @ _OUTLOOK_MINUTES.take(hours, axis=0)).ravel()
    row[IDLE_SUM] = np.add.accumulate(_FRACTIONS.take(percent[: START_HOURS + 1]))
    row[HAZARD_SUM] = np.add.accumulate(_OUTLOOK_HAZARDS.take(percent))
    return row


def is_from_outlook(rows: Rows) -> Bools:
    """Which hosts' answers are the cautious ones."""
    marked: Bools = rows[..., _FROM_OUTLOOK.start] > 0
    return marked


class AgedPlans:
    """Some hosts' rows as they stand now. The methods' times are seconds from each forecast's issue."""

    def __init__(self, rows: Rows, age_s: Floats, idle: Bools) -> None:
        self.rows = np.ascontiguousarray(rows)
        self.age_s = np.maximum(age_s, 0.0)
        self.hour_began_s = rows[:, _HOUR_BEGAN_S.start].astype(np.float64)
        self.curves = Curves(self.rows, np.arange(len(rows)))
        self.hazard_so_far = self.curves.hazard(self.age_s)
        self.lasted_chance = np.exp(-self.hazard_so_far) * (self.hazard_so_far < NO_CHANCE_HAZARD)
        """What the forecast gave for its idle spell lasting until now."""
        self.idle = idle & (self.lasted_chance > 0)
        self.ruled_out: Floats = np.where(self.idle, 0.0, self.lasted_chance)
        """The forecast's chance of what has since proved false: a spell that lasted."""
        self._row_starts = np.arange(len(rows)) * ROW_WIDTH

    def cells(self, part: slice, columns: Ints) -> Floats:
        """One column of the part from each row. `columns` may have more axes before that of the hosts."""
        values: Floats = self.rows.ravel().take(self._row_starts + part.start + columns).astype(np.float64)
        return values

    def hours(self, times_s: Floats) -> Floats:
        """The times in hours from the start of hour 0."""
        hours: Floats = (times_s + self.hour_began_s) / HOUR
        return hours

    def unbroken_chance(self, until_s: Floats) -> Floats:
        """The survival curve's chance of being idle from now until then."""
        chance: Floats = self.idle * self.curves.chance(self.hazard_so_far, until_s)
        return chance

    def given_what_is_known(self, chances: Floats) -> Floats:
        """If a spell has ended, its lasting may have been all that spoke for the host. That share is taken off."""
        left: Floats = np.maximum(chances - self.ruled_out, 0) / np.maximum(1 - self.ruled_out, _TINY)
        return left

    @cached_property
    def _quiet_s(self) -> Rows:
        return self.rows[:, _QUIET_S]

    def quiet_ranges_s(self, before_s: Floats) -> list[tuple[Floats, Floats]]:
        """The starts and ends of the hosts' first ranges, second ranges and so on, as far as any starts in time."""
        ranges_s = []
        for first in range(0, 2 * MAX_QUIET_RANGES, 2):
            starts_s = self._quiet_s[:, first].astype(np.float64)
            ends_s = self._quiet_s[:, first + 1].astype(np.float64)
            if not ((ends_s > 0) & (starts_s < before_s)).any():
                break
            ranges_s.append((starts_s, ends_s))
        return ranges_s

    @property
    def quiet_known_s(self) -> Floats:
        """How far a host's quiet hours are known. One that has none in a week has none at all."""
        known_s: Floats = np.where(self._quiet_s[:, 1] > 0, WEEK, np.inf)
        known_s[is_from_outlook(self.rows)] = OUTLOOK_HOURS * HOUR
        return known_s


def in_batches(
    answer: Callable[..., Floats], rows: Rows, age_s: ArrayLike, idle: ArrayLike, *times_s: ArrayLike
) -> Floats:
    """`answer(AgedPlans, *times_s)` for a few thousand hosts at a time, joined along the first axis."""
    rows = np.atleast_2d(rows)
    by_host: list[NDArray[Any]] = [np.asarray(idle, np.bool_)]
    by_host += [np.asarray(values, np.float64) for values in (age_s, *times_s)]
    by_host = [np.broadcast_to(values, len(rows)) for values in by_host]
    parts = []
    for first in range(0, max(len(rows), 1), HOSTS_AT_A_TIME):
        batch = slice(first, first + HOSTS_AT_A_TIME)
        batch_idle, batch_age_s, *batch_times_s = (values[batch] for values in by_host)
        parts.append(answer(AgedPlans(rows[batch], batch_age_s, batch_idle), *batch_times_s))
    return np.concatenate(parts)
