"""Analogs: past moments like the present one, and how long the host then took to make a transition.

There are two sources: this time of day on earlier days, and earlier spells when they had this one's age.
Each has several kernels, or measures of similarity, and each kernel weighs the analogs into its own life table.
"""

from typing import NamedTuple

import numpy as np

from idlecast.models.auto.counting import Float32s
from idlecast.models.auto.local_time import cumulative_seconds
from idlecast.models.auto.survival.transitions import STEP_ENDS_S, STEPS, SpellTable
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, UNKNOWN, Floats, History, Ints, is_weekend

# Similar days
LAG_DAYS = np.array([*range(1, 14), *range(14, 50 * 7, 7)])
_USAGE_WEIGHTS = {BUSY: {4: 1.0, 24: 2.0, 96: 2.0}, OFF: {4: 0.5, 24: 1.0, 96: 1.0}}  # by state and span of hours
_LONGEST_USAGE_HOURS = max(_USAGE_WEIGHTS[BUSY])
_USAGE_SQUARED_BANDWIDTH = 0.1
_WEEKDAY_USAGE_SQUARED_BANDWIDTH = 0.2
_SAME_DAY_TYPE_WEIGHT = 0.5  # beside 1 for the same weekday
_OTHER_DAY_TYPE_WEIGHT = 0.1
_RECENT_DAY_WEIGHT = 2
_RECENCY_MEMORY_DAYS = 10
_AGE_OFFSET_S = 10 * MINUTE  # ages far below this count as alike
_LOG_AGE_SQUARED_BANDWIDTH = 1

# Similar spells
PAST_SPELLS = 96
_RECENCY_MEMORY_SPELLS = 8
_LOG_LENGTH_SQUARED_BANDWIDTH = 0.5
_START_HOUR_SQUARED_BANDWIDTH = 1
_PRECEDING_MISMATCH_WEIGHT = 0.1  # of a spell that followed another state, in each of the two kernels
_START_MISMATCH_WEIGHT = 0.3

# A wait beyond the last step falls in one more.
_STEP_OF_MINUTE = np.searchsorted(STEP_ENDS_S, np.arange(DAY // MINUTE + 1) * MINUTE, "right")
# How a wait ended, by the state that followed: idle or busy (only one is open to an origin), off, or censored.
_OUTCOME_OF_STATE = np.array([0, 0, 1, 2])
_OUTCOMES = 3
# By step, and by the step and outcome with which a wait ended.
_ENDED_LATER = np.repeat(np.arange(STEPS + 1) > np.arange(STEPS)[:, None], _OUTCOMES, axis=1).astype(np.float64)


def _cauchy_kernel(squared_distance: Floats, squared_bandwidth: float) -> Floats:
    return squared_bandwidth / (squared_bandwidth + squared_distance)


class LifeTable(NamedTuple):
    """By step and origin: the weight of the analogs that had the event in that step, and of those that survived it."""

    events: Floats
    survivors: Floats


class Analogs(NamedTuple):
    """A flat list. Each analog belongs to one `origin` of the batch, and has a weight under each named kernel."""

    origin_count: int
    origin: Ints
    spell: Ints
    wait_s: Ints
    weights: dict[str, Floats]

    def life_tables(self, spells: SpellTable, origins: Ints, to_states: Ints) -> dict[str, LifeTable]:
        """By kernel, with a column for each of `origins`, whose event is the transition to its one of `to_states`."""
        step = _STEP_OF_MINUTE.take(self.wait_s // MINUTE, mode="clip")
        outcome = _OUTCOME_OF_STATE[spells.to_state].take(self.spell)
        cells = (step * _OUTCOMES + outcome) * self.origin_count + self.origin
        cell_count = (STEPS + 1) * _OUTCOMES * self.origin_count
        event_columns = _OUTCOME_OF_STATE[to_states] * self.origin_count + origins
        tables = {}
        for kernel, weights in self.weights.items():
            ended = np.bincount(cells, weights, cell_count)
            events = ended.reshape(STEPS + 1, -1)[:STEPS].take(event_columns, axis=1)
            survivors = _ENDED_LATER @ ended.reshape(-1, self.origin_count)
            tables[kernel] = LifeTable(events, survivors.take(origins, axis=1))
        return tables

    def idle_fractions(self, spells: SpellTable, prior: Floats, prior_weight: float) -> dict[str, Floats]:
        """By kernel and origin: the mean idle fraction of the next hour, over analogs with a transition within it."""
        within_hour = np.flatnonzero(self.wait_s < HOUR)
        within_hour = within_hour[spells.to_state.take(self.spell[within_hour]) != UNKNOWN]
        spell = self.spell[within_hour]
        origin = self.origin[within_hour]
        next_length_s = (spells.transition_s - spells.start_s)[spells.next_spell[spell]]
        share_in_next = np.minimum(next_length_s, HOUR - self.wait_s[within_hour]) / HOUR
        idle_fraction = np.where(spells.state[spell] == IDLE, 1 - share_in_next, share_in_next)
        means = {}
        for kernel, all_weights in self.weights.items():
            weights = all_weights[within_hour]
            weighted_sum = np.bincount(origin, weights * idle_fraction, self.origin_count)
            total_weight = np.bincount(origin, weights, self.origin_count)
            means[kernel] = (weighted_sum + prior_weight * prior) / (total_weight + prior_weight)
        return means


def _recent_usage(history: History, first_hour: int, last_hour: int) -> list[Float32s]:
    """Coordinates of the start of each hour: the roots of the weighted shares of busy and of off time before it."""
    hours_s = np.arange(first_hour - _LONGEST_USAGE_HOURS, last_hour + 1, dtype=np.float64) * HOUR
    coordinates = []
    for state, weights in _USAGE_WEIGHTS.items():
        total_s = cumulative_seconds(history, history.states == state, hours_s)
        for span, weight in weights.items():
            within_span_s = total_s[_LONGEST_USAGE_HOURS:] - total_s[_LONGEST_USAGE_HOURS - span : -span]
            coordinates.append(np.sqrt(within_span_s.astype(np.float32) * (weight / span / HOUR)))
    return coordinates


def _calendar_weights(lag_days: Ints, origins_s: Ints) -> Floats:
    """By lag and origin: whether that day was the same weekday, of the same type, or neither."""
    weekdays = np.arange(7)
    lags = lag_days[:, None]
    same_day_type = is_weekend((weekdays - lags) * DAY) == is_weekend(weekdays * DAY)
    day_type_weights = np.where(same_day_type, _SAME_DAY_TYPE_WEIGHT, _OTHER_DAY_TYPE_WEIGHT)
    return np.where(lags % 7 == 0, 1, day_type_weights)[:, origins_s // DAY % 7]


def similar_days(history: History, spells: SpellTable, origins_s: Ints) -> Analogs:
    """This time on each of the last 13 days, and on this weekday for a year, where the state was the same."""
    history_s = origins_s[-1] - spells.start_s[0]
    lag_days = LAG_DAYS[: max(np.searchsorted(LAG_DAYS * DAY, history_s), 1)]
    present = spells.at(origins_s)
    candidate_times_s = origins_s - lag_days[:, None] * DAY
    candidates = spells.at(candidate_times_s)
    chosen = np.flatnonzero(spells.state.take(candidates) == spells.state[present])
    lag = chosen // len(origins_s)
    origin = chosen - lag * len(origins_s)
    spell = candidates.take(chosen)
    times_s = candidate_times_s.take(chosen)

    first_hour = (origins_s[0] - lag_days[-1] * DAY) // HOUR
    origin_hours = origins_s // HOUR - first_hour
    analog_hours = times_s // HOUR - first_hour
    squared_usage_gap = np.zeros(len(chosen))
    for usage in _recent_usage(history, first_hour, origins_s[-1] // HOUR):
        squared_usage_gap += np.square(usage.take(analog_hours) - usage[origin_hours].take(origin))

    origin_age_s = origins_s - spells.start_s[present]
    analog_age_s = np.maximum(times_s - spells.start_s.take(spell), 0)
    log_age_gap = np.log((analog_age_s + _AGE_OFFSET_S) / (origin_age_s + _AGE_OFFSET_S).take(origin))

    calendar = _calendar_weights(lag_days, origins_s).take(chosen)
    same_weekday = (lag_days % 7 == 0).take(lag)
    recency = (_RECENT_DAY_WEIGHT * np.exp(-lag_days / _RECENCY_MEMORY_DAYS)).take(lag)
    weights = {
        "days_by_usage": calendar * _cauchy_kernel(squared_usage_gap, _USAGE_SQUARED_BANDWIDTH) ** 2,
        "days_by_weekday": same_weekday * _cauchy_kernel(squared_usage_gap, _WEEKDAY_USAGE_SQUARED_BANDWIDTH),
        "days_by_recency": calendar * recency * _cauchy_kernel(log_age_gap**2, _LOG_AGE_SQUARED_BANDWIDTH),
    }
    return Analogs(len(origins_s), origin, spell, spells.transition_s.take(spell) - times_s, weights)


def _earlier_spells(spells: SpellTable, present: Ints) -> tuple[Ints, Ints]:
    """A row for each present spell: the latest of its state, and their lengths, which are 0 where there is none.

    A spell counts only if its transition came before the present one began.
    """
    by_state = np.argsort(spells.state.astype(np.int8), kind="stable")
    rank = np.empty_like(by_state)
    rank[by_state] = np.arange(len(rank))
    earlier_rank = rank[present, None] - np.arange(1, PAST_SPELLS + 1)
    earlier = by_state.take(earlier_rank, mode="clip")
    usable = earlier_rank >= 0
    usable &= spells.state.take(earlier) == spells.state[present, None]
    usable &= spells.transition_s.take(earlier) < spells.start_s[present, None]
    return earlier, np.where(usable, spells.length_s.take(earlier), 0)


def similar_spells(spells: SpellTable, origins_s: Ints) -> Analogs:
    """The latest spells of the present state that reached its age."""
    present = spells.at(origins_s)
    age_s = origins_s - spells.start_s[present]
    distinct, row_of_origin = np.unique(present, return_inverse=True)
    candidates, lengths_s = _earlier_spells(spells, distinct)
    chosen = np.flatnonzero(lengths_s[row_of_origin] > age_s[:, None])
    origin = chosen // PAST_SPELLS
    spells_between = chosen - origin * PAST_SPELLS
    spell = candidates.take(row_of_origin.take(origin) * PAST_SPELLS + spells_between)
    own = present.take(origin)

    same_preceding = spells.previous_state.take(spell) == spells.previous_state.take(own)
    log_length_gap = spells.previous_log_length.take(spell) - spells.previous_log_length.take(own)
    starts_s = spells.start_s.take(spell)
    days_apart = (starts_s - spells.start_s.take(own)) / DAY
    start_hour_gap = 24 * (days_apart - np.rint(days_apart))

    recency = np.exp(-np.arange(1, PAST_SPELLS + 1) / _RECENCY_MEMORY_SPELLS)
    by_length = _cauchy_kernel(log_length_gap**2, _LOG_LENGTH_SQUARED_BANDWIDTH)
    by_start = _cauchy_kernel(start_hour_gap**2, _START_HOUR_SQUARED_BANDWIDTH)
    weights = {
        "spells_by_age": np.ones(len(chosen)),
        "spells_by_recency": recency.take(spells_between),
        "spells_by_preceding": by_length * np.maximum(same_preceding, _PRECEDING_MISMATCH_WEIGHT),
        "spells_by_start": by_start * np.maximum(same_preceding, _START_MISMATCH_WEIGHT),
    }
    wait_s = spells.transition_s.take(spell) - starts_s - age_s.take(origin)
    return Analogs(len(origins_s), origin, spell, wait_s, weights)
