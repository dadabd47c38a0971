"""When in the coming week a host's idle spells usually end, to five minutes. It gives the curve its shape.

The pattern that an origin reads is made from the days before its own, so it may be read any distance ahead. Each slot's
rate is shrunk toward a coarser one: weekday, to type of day, to the hours around it, to the flat rate.

A table of counts holds the events and then the exposures. An exposure is a slot that a settled idle spell entered.
"""

from functools import lru_cache

import numpy as np

from idlecast.models.auto.counting import Float32s, quantised, shrunk_rate
from idlecast.models.auto.survival.transitions import STEPS, SpellTable
from idlecast.models.history import DAY, HOUR, IDLE, SLOT_S, UNKNOWN, WEEK, Floats, Ints, ceil_div, is_weekend

PAST_DAYS = 112
_SETTLED_S = HOUR  # how soon new spells end says little of a spell that has lasted for hours
_WEEK_DAYS = WEEK // DAY
_DAY_SLOTS = DAY // SLOT_S
_HOUR_SLOTS = HOUR // SLOT_S
_HOURS_APART = np.abs((np.arange(24)[:, None] - np.arange(24) + 12) % 24 - 12)
_HOUR_KERNEL = np.maximum(1 - _HOURS_APART / 2, 0).astype(np.float32)

# The time constants, in days, of the weights of past days.
_DAY_TYPE_MEMORY_DAYS = 21
_WEEKDAY_MEMORY_DAYS = 70
_OTHER_DAY_TYPE_WEIGHT = 0.2

# The weights of the priors, in exposures.
_FLAT_PRIOR = 4 * _HOUR_SLOTS
_TIME_OF_DAY_PRIOR = 4 * _HOUR_SLOTS
_DAY_TYPE_PRIOR = 8 * _HOUR_SLOTS
_SLOT_PRIOR = 3
_WEEKDAY_PRIOR = 3
_WEEKDAY_PACE_PRIOR_EVENTS = 2

_NEW_HOST_RATE = SLOT_S / (8 * HOUR)
_MAX_RATE = 0.98
_SMALL_RATE = 0.03
_EXPECTED_RESOLUTION = 2**16
_ROUNDING = 1e-9  # so that a hazard on the edge of two slots lies in the later, however the origins are batched
_TIMETABLE_MULTIPLE = 4  # of the next day's mean hazard: a slot above this is taken for a timetable's


def _counts(spells: SpellTable, days: Ints) -> Float32s:
    """By day and slot. An end on the very edge of two slots counts in the later."""
    start_s = days[0] * DAY
    slots = len(days) * _DAY_SLOTS
    settled = np.flatnonzero(
        (spells.state == IDLE) & (spells.length_s >= _SETTLED_S) & (spells.transition_s >= start_s)
    )
    is_seen = spells.to_state[settled] != UNKNOWN
    first = ceil_div(spells.start_s[settled] + _SETTLED_S - start_s, SLOT_S)
    last = (spells.transition_s[settled] - start_s) // SLOT_S
    counts = np.zeros((2, slots), np.float32)
    counts[0, last[is_seen & (last >= np.maximum(first, 0)) & (last < slots)]] = 1
    # The slots run in turn between spells and within them.
    edges = np.column_stack([first, np.maximum(last + is_seen, first)]).clip(0, slots).ravel()
    counts[1] = np.repeat(np.arange(len(edges) + 1) % 2 == 1, np.diff(edges, prepend=0, append=slots))
    return counts.reshape(2, len(days), _DAY_SLOTS)


@lru_cache(16)
def _day_weights(first_weekday: int, day_count: int) -> tuple[Float32s, Float32s]:
    """For the sums of workdays and of weekends: by day after the first `PAST_DAYS`, type and earlier day.

    And for the sums of a weekday: by day, from that same one to a week past the last, and earlier day.
    """
    days = first_weekday + np.arange(day_count)
    lag_days = np.arange(days[PAST_DAYS], days[-1] + _WEEK_DAYS)[:, None] - days
    earlier = (lag_days > 0) & (lag_days <= PAST_DAYS)
    by_weekday = earlier * (lag_days % _WEEK_DAYS == 0) * np.exp(-np.abs(lag_days) / _WEEKDAY_MEMORY_DAYS)
    by_age = (earlier * np.exp(-np.abs(lag_days) / _DAY_TYPE_MEMORY_DAYS))[: day_count - PAST_DAYS]
    of_type = is_weekend(days * DAY) == np.array([[False], [True]])
    return quantised(by_age[:, None] * of_type), quantised(by_weekday)


def _around_each_hour(counts: Float32s) -> Float32s:
    """The sum of each hour's slots, with half of each neighbouring hour's."""
    by_hour = counts.reshape(-1, _HOUR_SLOTS) @ np.ones(_HOUR_SLOTS, np.float32)  # several times as fast as `sum`
    sums: Float32s = (by_hour.reshape(-1, 24) @ _HOUR_KERNEL).reshape(*counts.shape[:-1], 24)
    return sums


def _day_type_rates(counts: Float32s) -> Float32s:
    """The counts and the rates are by origin's day, type of day and slot."""
    # Only a slot's first event is smoothed over its neighbours: more are a timetable's, which says nothing of them.
    smoothed = _around_each_hour(np.array([np.minimum(counts[0], 1), counts[1]]))
    all_days = smoothed.sum(axis=2, keepdims=True)
    flat = shrunk_rate(all_days.sum(axis=3, keepdims=True), _NEW_HOST_RATE, _FLAT_PRIOR)
    by_hour = shrunk_rate(smoothed, shrunk_rate(all_days, flat, _TIME_OF_DAY_PRIOR), _DAY_TYPE_PRIOR)
    pooled = counts + _OTHER_DAY_TYPE_WEIGHT * counts[:, :, ::-1]
    return shrunk_rate(pooled, by_hour.repeat(_HOUR_SLOTS, axis=2), _SLOT_PRIOR)


def _rates(counts: Float32s, days: Ints, days_ahead: Ints) -> Float32s:
    """By day after the first `PAST_DAYS`, day ahead and slot: the chance that a spell which enters it ends there."""
    type_weights, weekday_weights = _day_weights(int(days[0]) % _WEEK_DAYS, len(days))
    by_type = (type_weights.reshape(-1, len(days)) @ counts).reshape(2, *type_weights.shape[:2], _DAY_SLOTS)
    origin_days = np.arange(len(type_weights))[:, None]
    target_days = origin_days + days_ahead % _WEEK_DAYS  # a week ahead would read the origin's own day
    day_types = is_weekend((days[PAST_DAYS] + target_days) * DAY).astype(np.int64)
    prior = _day_type_rates(by_type)[origin_days, day_types]

    # The weekday's prior is that rate times its events over those expected. Rounding keeps their sum exact.
    by_weekday = weekday_weights @ counts
    observed = _around_each_hour(by_weekday[0])[target_days] + _WEEKDAY_PACE_PRIOR_EVENTS
    by_weekday = by_weekday.take(target_days, axis=1)
    expected = _around_each_hour(np.rint(by_weekday[1] * prior * _EXPECTED_RESOLUTION)) / _EXPECTED_RESOLUTION
    prior *= (observed / (expected + _WEEKDAY_PACE_PRIOR_EVENTS)).repeat(_HOUR_SLOTS, axis=2)
    return np.minimum(shrunk_rate(by_weekday, prior, _WEEKDAY_PRIOR), _MAX_RATE)


def _hazards(rates: Float32s) -> Floats:
    """-log(1 - rate), flattened. For most slots that is all but the rate itself, which spares the slow logarithm."""
    hazards = rates.astype(np.float64).ravel()
    large = np.flatnonzero(rates > _SMALL_RATE)
    hazards[large] = -np.log1p(-hazards[large])
    return hazards


class WeeklyPattern:
    """The usual cumulative hazard after each origin, which is linear within a slot. Only its differences have meaning.

    `edges_s` are those of the steps, up to a day or a week. Unless they name their `origins`, the methods' arrays
    are by anything and origin.
    """

    def __init__(self, spells: SpellTable, origins_s: Ints, edges_s: Ints) -> None:
        first_day = origins_s[0] // DAY
        days = np.arange(first_day - PAST_DAYS, origins_s[-1] // DAY + 1)
        days_ahead = np.arange(edges_s[-1] // DAY + 1)
        # One table holds the days ahead of each origin's day in turn.
        self._by_slot = _hazards(_rates(_counts(spells, days), days, days_ahead))
        self._before_slot = self._by_slot.cumsum() - self._by_slot
        self._origins_s = (origins_s // DAY - first_day) * len(days_ahead) * DAY + origins_s % DAY
        self.at_edges = self.hazard(edges_s[:, None])
        self.step_hazards = np.diff(self.at_edges, axis=0)

    def hazard(self, waits_s: Ints) -> Floats:
        places = (self._origins_s + waits_s) / SLOT_S
        slots = places.astype(np.int64)
        hazards: Floats = self._before_slot.take(slots) + self._by_slot.take(slots) * (places - slots)
        return hazards

    def _slots(self, hazards: Floats) -> Ints:
        return np.searchsorted(self._before_slot, hazards + _ROUNDING, "right") - 1

    def slot_start_s(self, hazards: Floats) -> Ints:
        """The wait until the slot in which each hazard is reached. It is negative for the origin's own slot."""
        waits_s: Ints = self._slots(hazards) * SLOT_S - self._origins_s
        return waits_s

    def wait_s(self, hazards: Floats, earliest_s: Ints, origins: Ints) -> Floats:
        """The wait until each hazard is reached. An end on a timetable may well come at the very start of its slot."""
        slots = self._slots(hazards)
        start_s = slots * SLOT_S - self._origins_s[origins]
        mean_by_slot = (self.at_edges[STEPS] - self.at_edges[0])[origins] / _DAY_SLOTS
        on_timetable = (self._by_slot[slots] > _TIMETABLE_MULTIPLE * mean_by_slot) & (start_s >= earliest_s)
        share_of_slot = np.where(on_timetable, 0, (hazards - self._before_slot[slots]) / self._by_slot[slots])
        waits_s: Floats = np.maximum(start_s + SLOT_S * share_of_slot, earliest_s)
        return waits_s
