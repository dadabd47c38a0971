"""The host's daily and weekly rhythm: how often it turned, in each quarter of an hour, on the days before.

A day's rates come from earlier days only, so they can be read up to 23 hours past an origin without seeing
beyond it. Each rate is shrunk toward a coarser one: weekday, to type of day, to time of day, to the flat rate.
"""

import numpy as np

from idlecast.models.auto.turns import EDGES_S, EXIT_INTO, EXIT_STATES, EXITS, Spells
from idlecast.models.history import DAY, HOUR, IDLE, UNKNOWN, Floats, Ints, is_weekend

QUARTER_S = 900
PER_DAY = DAY // QUARTER_S
PAST_DAYS = 84
RECENT_DAYS = 4
REACH_S = 23 * HOUR
_BLUR = np.array([1, 2, 3, 4, 3, 2, 1]) / 4  # reaches three quarters ahead, within the hour that REACH_S spares
_READ_S = np.minimum(EDGES_S, REACH_S)
_STRETCH = np.diff(EDGES_S) / np.diff(_READ_S)


def _running(values: Floats) -> Floats:
    """The sum of all before each place on the last axis."""
    return np.cumsum(values, axis=-1) - values


def _blurred(values: Floats) -> Floats:
    return np.convolve(values.ravel(), _BLUR, "same").reshape(values.shape)


class Rhythm:
    """Rates by exit and quarter, from a few days before the first origin to a day after the last."""

    def __init__(self, spells: Spells, origins_s: Ints) -> None:
        days = np.arange(origins_s[0] // DAY - RECENT_DAYS - PAST_DAYS, origins_s[-1] // DAY + 2)
        self.start_s = int(days[PAST_DAYS]) * DAY
        starts_s = days[0] * DAY + QUARTER_S * np.arange(len(days) * PER_DAY)
        spell = spells.at(starts_s)
        state, into, turned = spells.state[spell], spells.into[spell], spells.turn_s[spell] < starts_s + QUARTER_S
        exposed = (state == EXIT_STATES[:, None]) & ~(turned & (into == UNKNOWN))
        events = exposed & turned & (into == EXIT_INTO[:, None])
        counts = np.array([events, exposed], np.float64).reshape(2, len(EXITS), len(days), PER_DAY)

        lag = days[PAST_DAYS:, None] - days
        past = (lag > 0) & (lag <= PAST_DAYS)
        alike = is_weekend(days[PAST_DAYS:, None] * DAY) == is_weekend(days * DAY)
        fading = past * np.exp(-lag / 21)

        def summed(weights: Floats) -> Floats:
            return (weights @ counts).reshape(2, len(EXITS), -1)

        def shrunk(sums: Floats, prior: Floats, strength: float) -> Floats:
            rates: Floats = (sums[0] + strength * prior) / (sums[1] + strength)
            return rates

        every, typed = summed(fading), summed(fading * alike)
        weekly = summed(past * (lag % 7 == 0) * np.exp(-lag / 35))
        # A whole day's total is read on the day after too, so it must stop a day sooner.
        totals = counts.sum(3) @ ((lag > 1) * past * np.exp(-lag / 14)).T
        flat = np.repeat(shrunk(totals, np.array([[0.5], [0.5], [1], [1]]) / 16, 16), PER_DAY, 1)
        smooth = shrunk(_blurred(typed), shrunk(_blurred(every), flat, 8), 16)
        sharp = shrunk(0.8 * typed + 0.2 * every, smooth, 4)
        weekday_events, weekday_exposed = _blurred(weekly)
        weekday = sharp * (weekday_events + 1) / (weekday_exposed * smooth + 1)
        usual = shrunk(weekly, np.minimum(weekday, 0.95), 4)

        self._hazards = -np.log1p(-np.minimum(np.array([usual, smooth, flat]), 0.98))
        self._totals = _running(self._hazards)
        seen = counts[:, :, PAST_DAYS:].reshape(2, len(EXITS), -1)
        self._tallies = _running(np.array([seen[0], seen[1] * usual]))
        shares = np.array([[sums[1, IDLE], sums[1, 1:].sum(0)] for sums in (typed, weekly)])
        self._idle_share = shrunk(shares[1], shrunk(shares[0], np.array(0.5), 0.5), 1.5)

    def _places(self, times_s: Ints) -> tuple[Ints, Floats]:
        quarter, into_s = np.divmod(times_s - self.start_s, QUARTER_S)
        return quarter, into_s / QUARTER_S

    def hazards(self, exits: Ints, origins_s: Ints) -> Floats:
        """The usual, the smooth and the flat expected number of turns, by step and origin."""
        quarter, part = self._places(origins_s + _READ_S[:, None])
        place = exits * self._totals.shape[2] + quarter
        totals = self._totals.reshape(3, -1).take(place, 1) + part * self._hazards.reshape(3, -1).take(place, 1)
        return np.diff(totals, axis=1) * _STRETCH[:, None]

    def tally(self, exits: Ints, since_s: Ints, origins_s: Ints) -> Floats:
        """The turns seen and those expected, in the whole quarters from `since_s` to each origin."""
        first = self._places(np.maximum(since_s, origins_s - RECENT_DAYS * DAY))[0]
        return self._tallies[:, exits, self._places(origins_s)[0]][:, None] - self._tallies[:, exits, first]

    def idle_share(self, origins_s: Ints) -> Floats:
        """How often the host is usually idle just after the middle of each step."""
        return self._idle_share[self._places(origins_s + (_READ_S[:-1, None] + _READ_S[1:, None]) // 2)[0] + 1]

    def wait_s(self, origins_s: Ints, steps: Ints, shares: Floats) -> Floats:
        """The wait by which an idle host has usually met a share of one step's hazard."""
        totals = self._totals[0, :2].sum(0)
        times_s = self.start_s + QUARTER_S * np.arange(len(totals))
        before, after = (np.interp(origins_s + _READ_S[edge], times_s, totals) for edge in (steps, steps + 1))
        waits_s: Floats = np.interp(before + shares * (after - before), totals, times_s - self.start_s)
        return np.clip(waits_s - (origins_s - self.start_s), _READ_S[steps], _READ_S[steps + 1])
