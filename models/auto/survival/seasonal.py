"""The host's daily and weekly rhythm: how often it turned, in each quarter of an hour, on the days before.

A day's rates come from earlier days only, so they can be read up to 23 hours past an origin without seeing
beyond it. Each rate is shrunk toward a coarser one: weekday, to type of day, to time of day, to the flat rate.
"""

import numpy as np

from idlecast.models.auto.regression import sigmoid
from idlecast.models.auto.survival.transitions import EDGES_S, EXIT_INTO, EXIT_STATES, EXITS, Singles, Spells
from idlecast.models.history import DAY, HOUR, UNKNOWN, Floats, Ints, is_weekend

QUARTER_S = 900
PER_DAY = DAY // QUARTER_S
PAST_DAYS = 70
RECENT_DAYS = 4
REACH_S = 23 * HOUR
# It reaches three quarters ahead, within the hour that REACH_S spares.
_BLUR = np.array([1, 2, 3, 4, 3, 2, 1], np.float32) / 4
_READ_S = np.minimum(EDGES_S, REACH_S)
_STRETCH = np.diff(EDGES_S) / np.diff(_READ_S)
_NEW_HOST_RATES = np.array([[0.5], [0.5], [1], [1]], np.float32) / np.float32(
    16
)  # by exit: any state lasts about four hours
_NEW_HABIT_LOG_ODDS = -6


def _running(values: Singles) -> Floats:
    """The sum of all before each place on the last axis."""
    totals = np.zeros(values.shape)
    totals[..., 1:] = values[..., :-1]
    return np.cumsum(totals, axis=-1, out=totals)


def _coarse(weights: Floats) -> Singles:
    """Rounded so that sums in single precision, which are fast, are exact however the origins are batched."""
    return (np.rint(weights * 1024) / 1024).astype(np.float32)


def _blurred(values: Singles) -> Singles:
    return np.asarray(np.convolve(values.ravel(), _BLUR, "same"), np.float32).reshape(values.shape)


def _shrunk(sums: Singles, prior: Singles | float, strength: float) -> Singles:
    """Turns over chances to turn, with `strength` imagined chances at the prior rate."""
    rates: Singles = (sums[0] + strength * prior) / (sums[1] + strength)
    return rates


def _counts(spells: Spells, days: Ints) -> Singles:
    """The turns, and the chances to turn, by exit, day and quarter. A chance is a quarter begun in that state."""
    starts_s = days[0] * DAY + QUARTER_S * np.arange(len(days) * PER_DAY)
    spell = spells.at(starts_s - 1)  # so that a turn on the very edge of a quarter counts in it
    state, into, turned = spells.state[spell], spells.into[spell], spells.turn_s[spell] < starts_s + QUARTER_S
    chances = (state == EXIT_STATES[:, None]) & ~(turned & (into == UNKNOWN))
    turns = chances & turned & (into == EXIT_INTO[:, None])
    return np.array([turns, chances], np.float32).reshape(2, len(EXITS), len(days), PER_DAY)


class Rhythm:
    """Rates by exit and quarter, from a few days before the first origin to a day after the last."""

    def __init__(self, spells: Spells, origins_s: Ints) -> None:
        # One spare day, because the blur spoils the first quarters of the table.
        days = np.arange(origins_s[0] // DAY - 1 - RECENT_DAYS - PAST_DAYS, origins_s[-1] // DAY + 2)
        self._start_s = int(days[PAST_DAYS]) * DAY
        counts = _counts(spells, days)
        lag = days[PAST_DAYS:, None] - days
        past = (lag > 0) & (lag <= PAST_DAYS)
        alike = is_weekend(days[PAST_DAYS:, None] * DAY) == is_weekend(days * DAY)

        def summed(weights: Floats, memory_days: float) -> Singles:
            sums: Singles = _coarse(past * weights * np.exp(-np.abs(lag) / memory_days)) @ counts
            return sums.reshape(2, len(EXITS), -1)

        # A whole day's total is read from the day before too, so it must stop a day sooner.
        totals = counts.sum(3) @ _coarse((lag > 1) * past * np.exp(-np.abs(lag) / 14)).T
        flat = np.repeat(_shrunk(totals, _NEW_HOST_RATES, 16), PER_DAY, 1)
        every, typed, weekly = summed(np.ones(1), 21), summed(alike * 1.0, 21), summed((lag % 7 == 0) * 1.0, 35)
        smooth = _shrunk(_blurred(typed), _shrunk(_blurred(every), flat, 8), 16)
        sharp = _shrunk(0.8 * typed + 0.2 * every, smooth, 4)
        weekday_turns, weekday_chances = _blurred(weekly)
        usual = _shrunk(weekly, np.minimum(sharp * (weekday_turns + 1) / (weekday_chances * smooth + 1), 0.95), 4)
        lately = _shrunk(_blurred(summed(np.where(alike, 1, 0.5), 3)), flat, 2)

        self._hazards = -np.log(1 - np.clip(np.array([usual, smooth, flat, lately]), 1e-6, 0.98))
        self._totals = _running(self._hazards)
        turns, chances = counts[:, :, PAST_DAYS:].reshape(2, len(EXITS), -1)
        lately_better = turns * np.log((lately + 0.003) / (usual + 0.003)) - chances * (lately - usual)
        self._tallies = _running(np.array([turns, chances * usual, lately_better]))
        # Both exits of an idle host count the same chances.
        by_type, by_weekday = (np.array([sums[1, 0], sums[1, 1:].sum(0)]) for sums in (typed, weekly))
        self._idle_share = _shrunk(by_weekday, _shrunk(by_type, 0.5, 0.5), 1.5).astype(np.float64)

    def _quarter(self, times_s: Ints) -> Ints:
        return (times_s - self._start_s) // QUARTER_S

    def hazards(self, exits: Ints, origins_s: Ints) -> Floats:
        """The usual, the smooth and the flat expected number of turns, by step and origin.

        When the last few days' pattern has foretold the latest turns far better, the habit has changed,
        and that pattern takes the place of the first two.
        """
        times_s = origins_s + _READ_S[:, None]
        quarter = self._quarter(times_s)
        place, part = exits * self._totals.shape[2] + quarter, (times_s - self._start_s) / QUARTER_S - quarter
        totals = self._totals.reshape(4, -1).take(place, 1) + part * self._hazards.reshape(4, -1).take(place, 1)
        hazards: Floats = np.diff(totals, axis=1) * _STRETCH[:, None]
        evidence = self._tallies[2, exits, quarter[0]] - self._tallies[2, exits, quarter[0] - RECENT_DAYS * PER_DAY]
        hazards[:2] += 0.9 * sigmoid(np.clip(_NEW_HABIT_LOG_ODDS + evidence, -30, 30)) * (hazards[3] - hazards[:2])
        return hazards[:3]

    def tally(self, exits: Ints, since_s: Ints, origins_s: Ints) -> Floats:
        """The turns seen and those expected, in the whole quarters from each row of `since_s` to the origins."""
        first = self._quarter(np.maximum(since_s, origins_s - RECENT_DAYS * DAY))
        between: Floats = self._tallies[:2, exits, self._quarter(origins_s)[None]] - self._tallies[:2, exits, first]
        return between

    def idle_share(self, origins_s: Ints) -> Floats:
        """How often the host is usually idle just after the middle of each step."""
        return self._idle_share[self._quarter(origins_s + (_READ_S[:-1, None] + _READ_S[1:, None]) // 2) + 1]

    def wait_s(self, origins_s: Ints, steps: Ints, shares: Floats) -> Floats:
        """The wait by which an idle host has usually met a share of one step's hazard."""
        totals = self._totals[0, :2].sum(0)
        times_s, origins_s = float(QUARTER_S) * np.arange(len(totals)), origins_s - self._start_s
        before, after = (np.interp(origins_s + _READ_S[edge], times_s, totals) for edge in (steps, steps + 1))
        ends_s = np.interp(before + shares * (after - before), totals, times_s)
        # A turn on a timetable may well come at the very start of its quarter.
        quarter = (ends_s / QUARTER_S).astype(np.int64)
        usual, _, flat, _ = self._hazards[:, :2, quarter].sum(1)
        timetabled = (usual > 0.2 + 4 * flat) & (quarter * QUARTER_S >= origins_s + _READ_S[steps])
        waits_s: Floats = np.where(timetabled, quarter * QUARTER_S, ends_s) - origins_s
        return np.clip(waits_s, _READ_S[steps], _READ_S[steps + 1])
