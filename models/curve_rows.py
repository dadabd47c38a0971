"""The knots of a survival curve, as `curve.py` reads them, from whatever a forecast or a model gives.

Every curve passes through the ten points at `SURVIVAL_HORIZONS_S`. The rest of it is, in order of preference:

    its further points, which reach to a week;
    for an agent of release 0.2.0, the hazard of a break that its plans give for each hour;
    a constant hazard between the ten points, and the extrapolation from a day on.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from idlecast.models.contract import DAILY_STEPS, HOURLY_STEPS, SURVIVAL_HORIZONS_S, Columns
from idlecast.models.curve import CURVE_WIDTH, ENDS_IN_S, FAR_S, HAZARDS, KNOTS, TIMES_S, Rows
from idlecast.models.forecast import Survival
from idlecast.models.history import DAY, HOUR, WEEK, Floats, Ints
from idlecast.models.packing import CHANCE_UNITS, chance_units, unpack_points

_LEAST_CHANCE = 1e-12  # keeps hazards finite
_HORIZONS_S = np.array((0, *SURVIVAL_HORIZONS_S), np.float64)
_PLAN_EDGES_S = np.append(HOUR * np.arange(HOURLY_STEPS), HOURLY_STEPS * HOUR + DAY * np.arange(DAILY_STEPS + 1))
# As many of the plans' edges as a row has room for: each hour of the first day, and every third after it.
_KEPT_EDGES_S = HOUR * np.array([*range(2, 25), *range(27, HOURLY_STEPS + 1, 3)])
_LEAST_PLAN_HAZARD_PER_S = 0.001 / HOUR  # so that a step in which the plans see no risk is spread evenly
_CAUTIOUS_HAZARD_PER_S = 0.1 / DAY
"""Added to the plans' beyond a day, where they do not know that a holiday may end."""
_NO_CURVE = [0.0] * CURVE_WIDTH


class HourlyBreaks(NamedTuple):
    """Of a forecast's plans: when hour 0 began, and the cumulative hazard of a break before each step."""

    hour_began_s: int
    hazards: list[float]


def _far_hazard(last_s: Floats | float, last_hazard: Floats | float) -> Floats:
    """Past the last point, the hazard is the mean one so far, and the chance also halves over each such length.

    Spells that have lasted usually get safer, so this errs low.
    """
    return np.asarray(last_hazard + (last_hazard + math.log(2)) / last_s * (FAR_S - last_s))


def _hazards(chances: Floats) -> Floats:
    return -np.log(np.maximum(chances, _LEAST_CHANCE))


@cache
def _hazard_by_units() -> Rows:
    return _hazards(np.arange(CHANCE_UNITS + 1) / CHANCE_UNITS).astype(np.float32)


def _idle_rows(columns: Columns, origins: Ints) -> Rows:
    units = chance_units(columns["survival"][origins])
    times_s = np.broadcast_to(_HORIZONS_S[1:].astype(np.float32), units.shape)
    if "point_times_s" in columns:
        # A curve never rises, so its times and its chances can be put in order apart.
        times_s = np.sort(np.hstack([times_s, columns["point_times_s"][origins]], dtype=np.float32))
        units = np.hstack([units, chance_units(columns["point_chances"][origins])])
    hazards = np.sort(_hazard_by_units().take(units))
    rows = np.zeros((len(units), CURVE_WIDTH), np.float32)
    for part, values in ((TIMES_S, times_s), (HAZARDS, hazards)):
        knots = rows[:, part]
        knots[:, 1 : values.shape[1] + 1] = values
        knots[:, values.shape[1] + 1 :] = values[:, -1:]
    rows[:, TIMES_S.stop - 1] = FAR_S
    rows[:, HAZARDS.stop - 1] = _far_hazard(times_s[:, -1].astype(np.float64), hazards[:, -1].astype(np.float64))
    rows[:, ENDS_IN_S] = np.inf
    return rows


def curve_rows(columns: Columns, origins: slice | Ints = slice(None)) -> Rows:
    """What a reader would make of a state model's answers at these origins, once they were published."""
    asked = np.arange(len(columns["survival"]))[origins]
    is_idle = columns["survival"][asked, 0] > 0
    rows = np.zeros((len(asked), CURVE_WIDTH), np.float32)
    rows[is_idle] = _idle_rows(columns, asked[is_idle])
    return rows


def _horizon_hazards(survival: Survival) -> Floats:
    """A released agent zeroes the points past the start of quiet hours. The last whole step's hazard goes on there."""
    hazards = _hazards(np.array((1, *survival.chances)))
    if survival.ends_in_s is not None and survival.ends_in_s < DAY:
        last = max(int(np.searchsorted(_HORIZONS_S, survival.ends_in_s, "right")) - 1, 1)
        per_s = (hazards[last] - hazards[last - 1]) / (_HORIZONS_S[last] - _HORIZONS_S[last - 1])
        hazards[last:] = hazards[last] + per_s * (_HORIZONS_S[last:] - _HORIZONS_S[last])
    return hazards


def _shaped_by_plans(horizon_hazards: Floats, breaks: HourlyBreaks) -> tuple[Floats, Floats]:
    """Each step's hazard is spread over it as the plans' is, and beyond a day the plans' own is taken."""
    times_s = np.concatenate([_HORIZONS_S, _KEPT_EDGES_S - breaks.hour_began_s, [WEEK]])
    times_s.sort()
    planned = np.interp(times_s + breaks.hour_began_s, _PLAN_EDGES_S, breaks.hazards)
    planned += _LEAST_PLAN_HAZARD_PER_S * times_s
    at_horizons = np.interp(_HORIZONS_S, times_s, planned)
    beyond_a_day = np.maximum(planned - at_horizons[-1] + _CAUTIOUS_HAZARD_PER_S * (times_s - DAY), 0)
    return times_s, np.interp(planned, at_horizons, horizon_hazards) + beyond_a_day


def curve_row(survival: Survival | None, breaks: HourlyBreaks | None, ends_in_s: float) -> list[float]:
    """One forecast's row. `ends_in_s` is the start of quiet hours, or infinity."""
    if survival is None:
        return _NO_CURVE
    if survival.points:
        # Every forecast that a collector takes in passes here, and for one row plain Python is faster than numpy.
        point_times_s, units = unpack_points(survival.points)
        times_s = sorted([0.0, *SURVIVAL_HORIZONS_S, *point_times_s])
        chances = sorted([1, *survival.chances, *[each / CHANCE_UNITS for each in units]], reverse=True)
        hazards = [-math.log(chance or _LEAST_CHANCE) for chance in chances]
    else:
        knots = (_HORIZONS_S, _horizon_hazards(survival))
        if breaks:
            knots = _shaped_by_plans(knots[1], breaks)
        times_s, hazards = (values.tolist() for values in knots)
    spare = KNOTS - 1 - len(times_s)
    far_hazard = float(_far_hazard(times_s[-1], hazards[-1]))
    return [*times_s, *times_s[-1:] * spare, FAR_S, *hazards, *hazards[-1:] * spare, far_hazard, ends_in_s]
