"""The seasonal hazard: how often each transition came, in each quarter of an hour, on the days before.

A day's rates come from earlier days only, so they can be read up to 23 hours past an origin without seeing
beyond it. Each rate is shrunk toward a coarser one: weekday, to type of day, to time of day, to the flat rate.

A table of counts holds the events and then the exposures, each by cause and quarter. An exposure is a quarter that
began in the cause's state.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from idlecast.models.auto.counting import Float32s, quantised, shrunk_rate
from idlecast.models.auto.regression import sigmoid
from idlecast.models.auto.survival.transitions import (
    CAUSES,
    FROM_STATES,
    OWNER_RETURNS,
    STEP_EDGES_S,
    TO_STATES,
    SpellTable,
)
from idlecast.models.history import DAY, HOUR, IDLE, UNKNOWN, Bools, Floats, Ints, is_weekend

QUARTER_S = 900
QUARTERS_PER_DAY = DAY // QUARTER_S
PAST_DAYS = 70
RECENT_DAYS = 4
REACH_S = 23 * HOUR

# It reaches three quarters ahead, within the hour that REACH_S spares.
_SMOOTHING_KERNEL = np.array([1, 2, 3, 4, 3, 2, 1], np.float32) / 4
# The last step is read only up to REACH_S, and scaled up to its full length.
_READ_EDGES_S = np.minimum(STEP_EDGES_S, REACH_S)
_STEP_SCALES = np.diff(STEP_EDGES_S) / np.diff(_READ_EDGES_S)
_FROM_IDLE = FROM_STATES == IDLE

# The time constants, in days, of the weights of past days.
_FLAT_MEMORY_DAYS = 14
_DAILY_MEMORY_DAYS = 21
_WEEKDAY_MEMORY_DAYS = 35
_RECENT_MEMORY_DAYS = 3
_RECENT_OTHER_DAY_TYPE_WEIGHT = 0.5
_DAY_TYPE_SHARE = 0.8  # of the unsmoothed daily counts; the rest is from all days

# The weights of the priors, in exposures.
_FLAT_PRIOR = 16
_TIME_OF_DAY_PRIOR = 8
_DAY_TYPE_PRIOR = 16
_UNSMOOTHED_PRIOR = 4
_WEEKDAY_PRIOR = 4
_RECENT_PRIOR = 2
_DAY_TYPE_IDLE_PRIOR = 0.5
_WEEKDAY_IDLE_PRIOR = 1.5

# By cause and for a quarter: on a new host, any state lasts about four hours.
_NEW_HOST_RATES = np.array([[1 / 32], [1 / 32], [1 / 16], [1 / 16]], np.float32)
_MAX_PRIOR_RATE = 0.95
_MIN_RATE = 1e-6
_MAX_RATE = 0.98

_NEW_HABIT_PRIOR_LOG_ODDS = -6
_NEW_HABIT_MAX_LOG_ODDS = 30
_NEW_HABIT_MAX_SHARE = 0.9
_LIKELIHOOD_RATE_FLOOR = 0.003  # so that one unforeseen event is not decisive


class Rates(NamedTuple):
    """The probability of each transition in each quarter, by four estimates."""

    seasonal: Float32s
    """The finest: by weekday and quarter."""
    smoothed: Float32s
    """By type of day, smoothed over neighbouring quarters."""
    flat: Float32s
    """The same all day."""
    recent: Float32s
    """From the last few days."""


class StepHazards(NamedTuple):
    """The cumulative hazard of each step, by step and case, from the `Rates` of the same names."""

    seasonal: Floats
    smoothed: Floats
    flat: Floats


def _sum_before(values: Float32s) -> Floats:
    """The sum of all before each place on the last axis."""
    totals = np.zeros(values.shape)
    totals[..., 1:] = values[..., :-1]
    return np.cumsum(totals, axis=-1, out=totals)


def _smoothed(counts: Float32s) -> Float32s:
    return np.asarray(np.convolve(counts.ravel(), _SMOOTHING_KERNEL, "same"), np.float32).reshape(counts.shape)


def _counts(spells: SpellTable, days: Ints) -> Float32s:
    """The events and the exposures, each by cause, day and quarter."""
    starts_s = days[0] * DAY + QUARTER_S * np.arange(len(days) * QUARTERS_PER_DAY)
    spell = spells.at_ascending(starts_s - 1)  # so that a transition on the very edge of a quarter counts in it
    to_state = spells.to_state[spell]
    ended = spells.transition_s[spell] < starts_s + QUARTER_S
    censored = ended & (to_state == UNKNOWN)
    exposures = (spells.state[spell] == FROM_STATES[:, None]) & ~censored
    events = exposures & ended & (to_state == TO_STATES[:, None])
    return np.array([events, exposures], np.float32).reshape(2, len(CAUSES), len(days), QUARTERS_PER_DAY)


class _DayWeights(NamedTuple):
    """By day after the first `PAST_DAYS`, and earlier day."""

    all_days: Float32s
    day_type: Float32s
    weekday: Float32s
    recent: Float32s
    whole_days: Float32s


@lru_cache(16)
def _day_weights(first_weekday: int, day_count: int) -> _DayWeights:
    days = first_weekday + np.arange(day_count)
    lag_days = days[PAST_DAYS:, None] - days
    earlier = (lag_days > 0) & (lag_days <= PAST_DAYS)
    same_day_type = is_weekend(days[PAST_DAYS:, None] * DAY) == is_weekend(days * DAY)

    def decayed(weights: Floats | Bools | float, memory_days: float) -> Float32s:
        return quantised(earlier * weights * np.exp(-np.abs(lag_days) / memory_days))

    return _DayWeights(
        all_days=decayed(1.0, _DAILY_MEMORY_DAYS),
        day_type=decayed(same_day_type, _DAILY_MEMORY_DAYS),
        weekday=decayed(lag_days % 7 == 0, _WEEKDAY_MEMORY_DAYS),
        recent=decayed(np.where(same_day_type, 1, _RECENT_OTHER_DAY_TYPE_WEIGHT), _RECENT_MEMORY_DAYS),
        # A whole day's total is read from the day before too, so it must stop a day sooner.
        whole_days=decayed(lag_days > 1, _FLAT_MEMORY_DAYS),
    )


class _PastCounts:
    """Tables of counts for each day after the first `PAST_DAYS`, summed over its earlier days with various weights."""

    def __init__(self, counts: Float32s, days: Ints) -> None:
        def summed(day_weights: Float32s) -> Float32s:
            sums: Float32s = day_weights @ counts
            return sums.reshape(2, len(CAUSES), -1)

        weights = _day_weights(int(days[0]) % 7, len(days))
        self.all_days = summed(weights.all_days)
        self.day_type = summed(weights.day_type)
        self.weekday = summed(weights.weekday)
        self.recent = summed(weights.recent)
        day_totals = counts @ np.ones(QUARTERS_PER_DAY, np.float32)  # several times as fast as `sum`
        self.whole_days = day_totals @ weights.whole_days.T

    def rates(self) -> Rates:
        flat = np.repeat(shrunk_rate(self.whole_days, _NEW_HOST_RATES, _FLAT_PRIOR), QUARTERS_PER_DAY, axis=1)
        time_of_day = shrunk_rate(_smoothed(self.all_days), flat, _TIME_OF_DAY_PRIOR)
        smoothed = shrunk_rate(_smoothed(self.day_type), time_of_day, _DAY_TYPE_PRIOR)
        daily_counts = _DAY_TYPE_SHARE * self.day_type + (1 - _DAY_TYPE_SHARE) * self.all_days
        unsmoothed = shrunk_rate(daily_counts, smoothed, _UNSMOOTHED_PRIOR)

        # The weekday's prior is that rate times its events over those expected, with one added to each.
        weekday_events, weekday_exposures = _smoothed(self.weekday)
        weekday_prior = unsmoothed * (weekday_events + 1) / (weekday_exposures * smoothed + 1)
        seasonal = shrunk_rate(self.weekday, np.minimum(weekday_prior, _MAX_PRIOR_RATE), _WEEKDAY_PRIOR)
        recent = shrunk_rate(_smoothed(self.recent), flat, _RECENT_PRIOR)
        return Rates(seasonal, smoothed, flat, recent)

    def idle_shares(self) -> Floats:
        """By quarter, how often the host was idle as it began."""

        def idle_counts(counts: Float32s) -> Float32s:
            _, exposures = counts
            idle = exposures[CAUSES.index(OWNER_RETURNS)]  # both causes of an idle host have the same exposures
            return np.array([idle, idle + exposures[~_FROM_IDLE].sum(axis=0)])

        by_day_type = shrunk_rate(idle_counts(self.day_type), 0.5, _DAY_TYPE_IDLE_PRIOR)
        return shrunk_rate(idle_counts(self.weekday), by_day_type, _WEEKDAY_IDLE_PRIOR).astype(np.float64)


class _HazardTable:
    """A hazard that is constant within each quarter, by cause and quarter."""

    def __init__(self, rates: Float32s) -> None:
        self.by_quarter = -np.log(1 - np.clip(rates, _MIN_RATE, _MAX_RATE))
        self.cumulative = _sum_before(self.by_quarter)

    def by_step(self, cells: Ints, share_of_quarter: Floats) -> Floats:
        """From the flat index of the quarter in which each step's edge lies, and how far into it."""
        at_edges = self.cumulative.take(cells) + share_of_quarter * self.by_quarter.take(cells)
        hazards: Floats = (at_edges[1:] - at_edges[:-1]) * _STEP_SCALES[:, None]
        return hazards


class SeasonalHazard:
    """Hazards by cause and quarter, from a few days before the first origin to a day after the last."""

    def __init__(self, spells: SpellTable, origins_s: Ints) -> None:
        # One spare day, because smoothing spoils the first quarters of the table.
        first_day = origins_s[0] // DAY - RECENT_DAYS - 1
        days = np.arange(first_day - PAST_DAYS, origins_s[-1] // DAY + 2)
        self._start_s = int(first_day) * DAY
        counts = _counts(spells, days)
        past = _PastCounts(counts, days)
        rates = past.rates()
        self._idle_shares = past.idle_shares()
        self._seasonal = _HazardTable(rates.seasonal)
        self._smoothed = _HazardTable(rates.smoothed)
        self._flat = _HazardTable(rates.flat)
        self._recent = _HazardTable(rates.recent)

        events, exposures = counts[:, :, PAST_DAYS:].reshape(2, len(CAUSES), -1)
        self._events_before = _sum_before(events)
        self._expected_before = _sum_before(exposures * rates.seasonal)
        # The Poisson log-likelihood ratio of the recent rates to the seasonal ones.
        rate_ratio = (rates.recent + _LIKELIHOOD_RATE_FLOOR) / (rates.seasonal + _LIKELIHOOD_RATE_FLOOR)
        log_likelihood_ratio = events * np.log(rate_ratio) - exposures * (rates.recent - rates.seasonal)
        self._new_habit_evidence_before = _sum_before(log_likelihood_ratio)

    def _quarter(self, times_s: Ints) -> Ints:
        return (times_s - self._start_s) // QUARTER_S

    def _new_habit_share(self, causes: Ints, origins_s: Ints) -> Floats:
        """Near 1 when the last few days' pattern has foretold the latest transitions far better than the seasonal."""
        now = self._quarter(origins_s)
        totals = self._new_habit_evidence_before
        evidence = totals[causes, now] - totals[causes, now - RECENT_DAYS * QUARTERS_PER_DAY]
        log_odds = np.clip(_NEW_HABIT_PRIOR_LOG_ODDS + evidence, -_NEW_HABIT_MAX_LOG_ODDS, _NEW_HABIT_MAX_LOG_ODDS)
        return _NEW_HABIT_MAX_SHARE * sigmoid(log_odds)

    def step_hazards(self, causes: Ints, origins_s: Ints) -> StepHazards:
        """After a change of habit, the recent pattern takes the place of the seasonal and the smoothed one."""
        edges_s = origins_s + _READ_EDGES_S[:, None]
        quarters = self._quarter(edges_s)
        cells = causes * len(self._idle_shares) + quarters
        share_of_quarter = (edges_s - self._start_s) / QUARTER_S - quarters
        seasonal = self._seasonal.by_step(cells, share_of_quarter)
        smoothed = self._smoothed.by_step(cells, share_of_quarter)
        recent = self._recent.by_step(cells, share_of_quarter)
        new_habit = self._new_habit_share(causes, origins_s)
        return StepHazards(
            seasonal=seasonal + new_habit * (recent - seasonal),
            smoothed=smoothed + new_habit * (recent - smoothed),
            flat=self._flat.by_step(cells, share_of_quarter),
        )

    def observed_and_expected(self, causes: Ints, since_s: Ints, origins_s: Ints) -> tuple[Floats, Floats]:
        """The transitions in the whole quarters from `since_s`, at most `RECENT_DAYS` back, to the origins."""
        first = self._quarter(np.maximum(since_s, origins_s - RECENT_DAYS * DAY))
        now = self._quarter(origins_s)
        observed = self._events_before[causes, now] - self._events_before[causes, first]
        expected = self._expected_before[causes, now] - self._expected_before[causes, first]
        return observed, expected

    def idle_share(self, origins_s: Ints) -> Floats:
        """By step and origin: how often the host is usually idle just after the middle of the step."""
        middles_s = (_READ_EDGES_S[:-1, None] + _READ_EDGES_S[1:, None]) // 2
        return self._idle_shares[self._quarter(origins_s + middles_s) + 1]
