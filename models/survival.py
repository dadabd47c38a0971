"""Reading a published survival curve between, beyond and some time after its horizons."""

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import Floats

_KNOTS_S = np.array((0, *SURVIVAL_HORIZONS_S), np.float64)
_TINY = 1e-12
_NEGLIGIBLE = 10 * _TINY


def chance_at(curves: ArrayLike, times_s: ArrayLike, ends_in_s: ArrayLike = np.inf) -> Floats:
    """S(t) for each row of `curves`, with a constant hazard between horizons and past the last.

    `ends_in_s` is a known end, such as the start of quiet hours. The curve is zero at the horizons past it,
    so up to that end the hazard of the last whole interval goes on.
    """
    chances = np.atleast_2d(np.ascontiguousarray(curves))
    rows = np.arange(len(chances))
    times = np.broadcast_to(times_s, rows.shape)
    ends = np.broadcast_to(ends_in_s, rows.shape)
    last_knot_before_end = np.searchsorted(_KNOTS_S, ends, "right") - 1
    upper = np.minimum(np.searchsorted(_KNOTS_S, times), last_knot_before_end)
    upper = np.clip(upper, 1, len(_KNOTS_S) - 1)
    # Knot k is the curve's column k - 1, as S(0) = 1 is not published.
    places = rows * len(SURVIVAL_HORIZONS_S) + upper - 1
    at_lower = np.where(upper > 1, chances.take(places - 1), 1.0).astype(np.float64)
    at_upper = chances.take(places)
    ratio = np.minimum(np.maximum(at_upper, _TINY) / np.maximum(at_lower, _TINY), 1.0)
    from_s = _KNOTS_S.take(upper - 1)
    share = (times - from_s) / (_KNOTS_S.take(upper) - from_s)
    chance = at_lower * ratio**share
    return np.where((times > ends) | (chance < _NEGLIGIBLE), 0.0, chance)


def aged_chance(
    curves: ArrayLike, elapsed_s: ArrayLike, duration_s: ArrayLike, ends_in_s: ArrayLike = np.inf
) -> Floats:
    """The chance of `duration_s` more for a host still idle `elapsed_s` after its forecast: S(e + d) / S(e)."""
    elapsed = np.maximum(np.asarray(elapsed_s, np.float64), 0)
    so_far = chance_at(curves, elapsed, ends_in_s)
    return chance_at(curves, elapsed + np.asarray(duration_s), ends_in_s) / np.maximum(so_far, _TINY)


def time_at(curves: ArrayLike, chances: Floats, ends_in_s: ArrayLike = np.inf) -> Floats:
    """The inverse of `chance_at`: the longest time with at least each chance. `chances` has a column for each curve."""
    published = np.atleast_2d(np.asarray(curves, np.float64))
    columns = np.arange(len(published))
    ends = np.broadcast_to(ends_in_s, len(published))
    at_knots = np.ones((len(_KNOTS_S), len(published)))
    at_knots[1:] = np.maximum(published.T, _TINY)
    last_knot_before_end = np.searchsorted(_KNOTS_S, ends, "right") - 1
    first_knot_below = (at_knots[:, None] >= chances).sum(axis=0, dtype=np.int8)  # as a curve never rises
    upper = np.maximum(np.minimum(first_knot_below, last_knot_before_end), 1)
    at_lower = at_knots.take((upper - 1) * len(columns) + columns)
    at_upper = at_knots.take(upper * len(columns) + columns)
    fall = np.log(at_lower / at_upper)
    share = np.log(at_lower / np.maximum(chances, _NEGLIGIBLE)) / np.maximum(fall, _TINY)
    share[(fall == 0) & (share >= 0)] = np.inf
    times_s: Floats = np.clip(_KNOTS_S[upper - 1] + share * np.diff(_KNOTS_S)[upper - 1], 0, ends)
    return times_s
