"""When in the coming week a host's idle spells usually end. It gives the curve its shape between the steps' edges.

The pattern that an origin reads is made from the days before its own, so it may be read any distance ahead. Each slot's
rate is shrunk toward a coarser one: weekday, to type of day, to time of day, to the flat rate.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from idlecast.models.auto.survival.transitions import CURVE_EDGES_S, Float32s, SpellTable
from idlecast.models.history import DAY, HOUR, IDLE, UNKNOWN, Floats, Ints, is_weekend

PAST_DAYS = 70
_DAYS_AHEAD = 8  # the origin's own day, and a week
_WEEK_DAYS = 7
_WEIGHT_RESOLUTION = 1024
_NEW_HOST_RATE_PER_S = 1 / (8 * HOUR)
_MAX_RATE = 0.98
_TIMETABLE_MULTIPLE = 4


class PatternSettings(NamedTuple):
    """Memories are time constants. The priors' weights are in days, for each slot."""

    slot_s: int
    least_age_s: int
    """Younger spells are left out."""
    memory_days: float
    weekday_memory_days: float
    flat_prior: float
    day_type_prior: float
    slot_prior: float
    weekday_prior: float
    weekday_events: float


SETTINGS = PatternSettings(300, 0, 21, 35, 4, 8, 3, 4, 1)


def _counts(spells: SpellTable, days: Ints, settings: PatternSettings) -> Float32s:
    """The events and the exposures, each by day and slot. An exposure is a slot that an idle spell entered."""
    starts_s = np.arange(days[0] * DAY, (days[-1] + 1) * DAY, settings.slot_s)
    spell = spells.at_ascending(starts_s - 1)  # so that an end on the very edge of a slot counts in it
    at_risk_from_s = np.where(spells.state == IDLE, spells.start_s + settings.least_age_s, starts_s[-1] + 1)
    ended = spells.transition_s.take(spell) < starts_s + settings.slot_s
    censored = ended & (spells.to_state == UNKNOWN).take(spell)
    exposures = (at_risk_from_s.take(spell) <= starts_s) & ~censored
    return np.array([exposures & ended, exposures], np.float32).reshape(2, len(days), -1)


@lru_cache(32)
def _day_weights(first_weekday: int, day_count: int, memory_days: float, weekday_memory_days: float) -> Float32s:
    """By day after the first `PAST_DAYS`, sum, and earlier day. The sums are of workdays, weekends and each day ahead.

    They are rounded so that sums in single precision, which are fast, are exact however the origins are batched.
    """
    days = first_weekday + np.arange(day_count)
    lag_days = days[PAST_DAYS:, None, None] - days
    earlier = (lag_days > 0) & (lag_days <= PAST_DAYS)
    of_type = is_weekend(days * DAY) == np.array([[False], [True]])
    of_weekday = (lag_days + np.arange(_WEEK_DAYS)[:, None]) % _WEEK_DAYS == 0
    ages = np.abs(lag_days)
    weights = earlier * np.hstack(
        [of_type * np.exp(-ages / memory_days), of_weekday * np.exp(-ages / weekday_memory_days)]
    )
    return (np.rint(weights * _WEIGHT_RESOLUTION) / _WEIGHT_RESOLUTION).astype(np.float32)


def _by_hour(counts: Float32s) -> Float32s:
    """The sum for each hour of the day, with half of each neighbour's."""
    slots = counts.shape[-1] // 24
    hours = (counts.reshape(-1, slots) @ np.ones(slots, np.float32)).reshape(*counts.shape[:-1], 24)
    return hours + (np.roll(hours, 1, axis=-1) + np.roll(hours, -1, axis=-1)) / 2


def _shrunk(events: Float32s, exposures: Float32s, prior_rate: Float32s | float, prior_weight: float) -> Float32s:
    rates: Float32s = (events + prior_weight * prior_rate) / (exposures + prior_weight)
    return rates


def _rates(counts: Float32s, days: Ints, settings: PatternSettings) -> Float32s:
    """By day after the first `PAST_DAYS`, day ahead and slot: the chance that a spell which enters it ends there."""
    slots_per_hour = HOUR // settings.slot_s
    weights = _day_weights(int(days[0]) % _WEEK_DAYS, len(days), settings.memory_days, settings.weekday_memory_days)
    sums = (weights.reshape(-1, len(days)) @ counts).reshape(2, *weights.shape[:2], -1)
    (type_events, type_exposures), (weekday_events, weekday_exposures) = sums[:, :, :2], sums[:, :, 2:]

    # Only a slot's first event is smoothed over its neighbours: more are a timetable's, which says nothing of them.
    events, exposures = (
        _by_hour(np.minimum(type_events, 1) if slots_per_hour > 1 else type_events),
        _by_hour(type_exposures),
    )
    all_events, all_exposures = events.sum(axis=1, keepdims=True), exposures.sum(axis=1, keepdims=True)
    new_host_rate = _NEW_HOST_RATE_PER_S * settings.slot_s
    flat = _shrunk(
        all_events.sum(axis=2, keepdims=True),
        all_exposures.sum(axis=2, keepdims=True),
        new_host_rate,
        4 * slots_per_hour,
    )
    time_of_day = _shrunk(all_events, all_exposures, flat, settings.flat_prior * slots_per_hour)
    smoothed = _shrunk(events, exposures, time_of_day, settings.day_type_prior * slots_per_hour)
    by_type = _shrunk(
        0.8 * type_events + 0.2 * type_events.sum(axis=1, keepdims=True),
        0.8 * type_exposures + 0.2 * type_exposures.sum(axis=1, keepdims=True),
        smoothed.repeat(slots_per_hour, axis=2),
        settings.slot_prior,
    )

    origin_days = np.arange(len(weights))[:, None]
    day_types = is_weekend((days[PAST_DAYS:, None] + np.arange(_WEEK_DAYS)) * DAY).astype(np.int64)
    prior = by_type[origin_days, day_types]
    pace = (_by_hour(weekday_events) + settings.weekday_events) / (
        _by_hour(weekday_exposures * prior) + settings.weekday_events
    )
    prior *= pace.repeat(slots_per_hour, axis=2)
    return np.minimum(_shrunk(weekday_events, weekday_exposures, prior, settings.weekday_prior), _MAX_RATE)


class WeeklyPattern:
    """The usual cumulative hazard after each origin, which is linear within a slot. Only its differences have meaning.

    The methods' arrays are by anything and origin.
    """

    def __init__(self, spells: SpellTable, origins_s: Ints, settings: PatternSettings = SETTINGS) -> None:
        first_day = origins_s[0] // DAY
        days = np.arange(first_day - PAST_DAYS, origins_s[-1] // DAY + 1)
        hazards = -np.log1p(-_rates(_counts(spells, days, settings), days, settings))
        self.slot_s = settings.slot_s
        # One table holds each origin day's week in turn.
        self._by_slot = np.concatenate([hazards, hazards[:, :1]], axis=1, dtype=np.float64).ravel()
        self._before_slot = self._by_slot.cumsum() - self._by_slot
        self._origins_s = (origins_s // DAY - first_day) * _DAYS_AHEAD * DAY + origins_s % DAY
        self.at_edges = self.hazard(CURVE_EDGES_S[:, None])

    def hazard(self, waits_s: Ints | Floats) -> Floats:
        places = (self._origins_s + waits_s) / self.slot_s
        slots = places.astype(np.int64)
        hazards: Floats = self._before_slot.take(slots) + self._by_slot.take(slots) * (places - slots)
        return hazards

    def slot_start_s(self, hazards: Floats) -> Ints:
        """The wait until the slot in which each hazard is reached. It is negative for the origin's own slot."""
        slots = np.searchsorted(self._before_slot, hazards, "right") - 1
        return slots * self.slot_s - self._origins_s

    def wait_s(self, hazards: Floats, earliest_s: Ints, origins: Ints) -> Floats:
        """The wait until each hazard is reached. An end on a timetable may well come at the very start of its slot."""
        slots = np.searchsorted(self._before_slot, hazards, "right") - 1
        start_s = slots * self.slot_s - self._origins_s[origins]
        mean_by_slot = (self.at_edges[-1] - self.at_edges[0])[origins] * (self.slot_s / CURVE_EDGES_S[-1])
        on_timetable = (self._by_slot[slots] > _TIMETABLE_MULTIPLE * mean_by_slot) & (start_s >= earliest_s)
        share_of_slot = (hazards - self._before_slot[slots]) / self._by_slot[slots]
        waits_s: Floats = np.maximum(start_s + self.slot_s * share_of_slot * ~on_timetable, earliest_s)
        return waits_s
