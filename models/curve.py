"""A host's survival curve S(t), the chance of staying idle for t from a forecast's issue, and how to read it.

The curve is a list of knots, each a time and the cumulative hazard H = -log S there. Between two knots H is linear, so
the hazard is constant. `curve_rows.py` makes the knots from a forecast. The functions here answer for many hosts at
once, and take these arguments, each with an entry for every answer or one for all:

    rows    a table of float32 whose rows begin with a curve, as those of `plan_row` do. A row of zeros answers 0.
    age_s   the time since the forecast's `issued_at`, for which the host is known to have stayed idle.
    hosts   the row of each answer; by default, all of them in order. Giving it spares a copy of those rows.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from idlecast.models.contract import MAX_CURVE_POINTS, SURVIVAL_HORIZONS_S
from idlecast.models.history import Bools, Floats, Ints

Rows = NDArray[np.float32]

KNOTS = 1 + len(SURVIVAL_HORIZONS_S) + MAX_CURVE_POINTS + 1
"""The issue, the published points, and one at `FAR_S` for the extrapolation. Spare ones repeat the last published."""
TIMES_S = slice(0, KNOTS)
HAZARDS = slice(KNOTS, 2 * KNOTS)
ENDS_IN_S = 2 * KNOTS
"""The column of the start of quiet hours, or infinity. The chance is 0 after it."""
CURVE_WIDTH = ENDS_IN_S + 1

FAR_S = 2.0**30
NO_CHANCE_HAZARD = 25.0
"""A cumulative hazard of at least this is a chance of 0."""
HOSTS_AT_A_TIME = 4096  # so that a question's temporary arrays stay in the processor's cache


def _search_strides(count: int) -> list[int]:
    strides = []
    while count > 1:
        strides.append(count // 2)
        count -= count // 2
    return strides


_SEARCH_STRIDES = _search_strides(KNOTS - 1)
_TINY = 1e-30


class Curves:
    """The curves of some hosts. The methods' times are seconds from each forecast's issue."""

    def __init__(self, rows: Rows, hosts: Ints) -> None:
        self._cells = rows.reshape(-1)
        self._row_starts = hosts * rows.shape[1]
        self.ends_in_s = self._cells[ENDS_IN_S:].take(self._row_starts)

    def _interpolate(self, given: slice, values: Floats, wanted: slice, is_passed: np.ufunc) -> Floats:
        """`np.interp` with other knots for each host, by a binary search that all of them make in step."""
        known = self._cells[given.start :]
        lower = np.broadcast_to(self._row_starts, np.broadcast(self._row_starts, values).shape).copy()
        for stride in _SEARCH_STRIDES:
            passed = is_passed(known[stride:].take(lower), values)
            if passed.any():  # a forecast's age lies before nearly all knots
                lower += stride * passed
        sought = self._cells[wanted.start :]
        from_value = known.take(lower)
        from_result = sought.take(lower)
        share = (values - from_value) / np.maximum(known[1:].take(lower) - from_value, _TINY)
        results: Floats = from_result + share * (sought[1:].take(lower) - from_result)
        return results

    def hazard(self, times_s: Floats) -> Floats:
        """H(t). Where the curve drops at once, a job that ends at that very second has the chance before the drop."""
        hazards = self._interpolate(TIMES_S, times_s, HAZARDS, np.less)
        hazards[(times_s > self.ends_in_s) | (self.ends_in_s == 0)] = np.inf
        return hazards

    def chance(self, hazard_so_far: Floats, until_s: Floats) -> Floats:
        """Of lasting until then, for a spell that has already met `hazard_so_far`."""
        hazards = self.hazard(until_s)
        return np.exp(np.minimum(hazard_so_far, NO_CHANCE_HAZARD) - hazards) * (hazards < NO_CHANCE_HAZARD)

    def time_s(self, hazards: Floats) -> Floats:
        """The inverse of `hazard`: the latest time by which no more than that is met."""
        times_s = self._interpolate(HAZARDS, np.minimum(hazards, NO_CHANCE_HAZARD), TIMES_S, np.less_equal)
        until_s: Floats = np.minimum(times_s, self.ends_in_s)
        return until_s

    def is_extrapolated(self, times_s: Floats) -> Bools:
        last_published_s = self._cells[TIMES_S.stop - 2 :].take(self._row_starts)
        is_past: Bools = (times_s > last_published_s) & (times_s <= self.ends_in_s)
        return is_past


def _in_batches(
    answer: Callable[[Curves, Floats, Floats], Floats | Bools],
    rows: Rows,
    hosts: ArrayLike | None,
    age_s: ArrayLike,
    asked: ArrayLike,
) -> Floats:
    rows = np.ascontiguousarray(np.atleast_2d(rows))
    by_answer = np.broadcast_arrays(
        np.arange(len(rows)) if hosts is None else np.atleast_1d(np.asarray(hosts, np.int64)),
        np.maximum(age_s, 0.0),
        np.asarray(asked, np.float64),
    )
    answers = np.empty(len(by_answer[0]))
    for first in range(0, len(answers), HOSTS_AT_A_TIME):
        batch = slice(first, first + HOSTS_AT_A_TIME)
        batch_hosts, batch_age_s, batch_asked = (values[batch] for values in by_answer)
        answers[batch] = answer(Curves(rows, batch_hosts), batch_age_s, batch_asked)
    return answers


def lasting_chance(rows: Rows, age_s: ArrayLike, duration_s: ArrayLike, hosts: ArrayLike | None = None) -> Floats:
    """The chance of staying idle for `duration_s` more: S(age + duration) / S(age)."""

    def answer(curves: Curves, age_s: Floats, duration_s: Floats) -> Floats:
        hazard_so_far = curves.hazard(age_s) if age_s.any() else age_s
        return curves.chance(hazard_so_far, age_s + duration_s)

    return _in_batches(answer, rows, hosts, age_s, duration_s)


def lasting_time_s(rows: Rows, age_s: ArrayLike, chance: ArrayLike, hosts: ArrayLike | None = None) -> Floats:
    """The inverse of `lasting_chance`: the longest further time with at least that chance."""

    def answer(curves: Curves, age_s: Floats, chance: Floats) -> Floats:
        until_s = curves.time_s(curves.hazard(age_s) - np.log(np.maximum(chance, _TINY)))
        return np.maximum(until_s - age_s, 0)

    return _in_batches(answer, rows, hosts, age_s, chance)


def is_extrapolated(rows: Rows, age_s: ArrayLike, duration_s: ArrayLike, hosts: ArrayLike | None = None) -> Bools:
    """Whether the job ends past the last time that the forecast speaks of. Its chance then errs low."""

    def answer(curves: Curves, age_s: Floats, duration_s: Floats) -> Bools:
        return curves.is_extrapolated(age_s + duration_s)

    return _in_batches(answer, rows, hosts, age_s, duration_s) > 0
