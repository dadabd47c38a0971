"""Past moments like the present one, and how long the host then took to turn.

There are two sources: this time of day on earlier days, and earlier spells when they had this one's age.
Each has several ideas of likeness, and each of those weighs the moments into its own life table.
"""

from typing import NamedTuple

import numpy as np

from idlecast.models.auto.survival.transitions import EDGES_S, STEPS, Singles, Spells
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, UNKNOWN, Floats, History, Ints, is_weekend

PAST_SPELLS = 96
LAG_DAYS = np.array([*range(1, 14), *range(14, 50 * 7, 7)])
_MOOD_HOURS = (4, 24, 96)
_MOOD_WEIGHTS = {BUSY: (1, 2, 2), OFF: (0.5, 1, 1)}
_STEP_OF_MINUTE = np.searchsorted(EDGES_S[1:], np.arange(DAY // MINUTE + 1) * MINUTE, "right")
_OUTLASTS = (np.arange(STEPS + 1) > np.arange(STEPS)[:, None]).astype(np.float64)
_KIND_OF_TURN = np.array([0, 0, 1, 2])  # by the state turned into: idle or busy, off, unseen


class Moments(NamedTuple):
    """A flat list of moments, each for one of `origins` origins. `likeness` has their weights, by idea of it."""

    origins: int
    origin: Ints
    spell: Ints
    wait_s: Ints
    likeness: tuple[Floats, ...]

    def life_tables(self, spells: Spells, rows: Ints, into: Ints) -> tuple[Floats, Floats]:
        """By likeness, step and origin in `rows`: the weight that turned `into` a state, and that which lasted."""
        step = _STEP_OF_MINUTE.take(self.wait_s // MINUTE, mode="clip")
        width = 3 * self.origins
        cells = step * width + (_KIND_OF_TURN[spells.into] * self.origins).take(self.spell) + self.origin
        ended = np.array([np.bincount(cells, weights, (STEPS + 1) * width) for weights in self.likeness], np.float64)
        ended = ended.reshape(-1, STEPS + 1, width)
        lasted = _OUTLASTS @ ended.reshape(-1, STEPS + 1, 3, self.origins).sum(2)
        return ended.take(_KIND_OF_TURN[into] * self.origins + rows, 2)[:, :STEPS], lasted.take(rows, 2)

    def idle_shares(self, spells: Spells) -> tuple[Floats, Floats]:
        """By likeness and origin, over moments that turned within the hour: their idle share of it, and weight."""
        place = np.flatnonzero(self.wait_s < HOUR)
        spell, origin = self.spell[place], self.origin[place]
        after = spells.after_turn[spell]
        away = np.minimum(spells.turn_s[after] - spells.start_s[after], HOUR - self.wait_s[place]) / HOUR
        share, seen = np.where(spells.state[spell] == IDLE, 1 - away, away), spells.into[spell] != UNKNOWN
        weights = [weight[place] * seen for weight in self.likeness]
        return (
            np.array([np.bincount(origin, weight * share, self.origins) for weight in weights]),
            np.array([np.bincount(origin, weight, self.origins) for weight in weights]),
        )


def _moods(history: History, hours: Ints) -> list[Singles]:
    """At the start of each hour: the roots of the shares of busy and of off time over some spans before it."""
    longest = max(_MOOD_HOURS)
    hours_s = np.arange(hours[0] - longest, hours[-1] + 1) * float(HOUR)
    edges_s = np.append(history.times_s, history.end_s)
    moods = []
    for state, weights in _MOOD_WEIGHTS.items():
        total_s = np.interp(hours_s, edges_s, np.append(0, np.cumsum(np.diff(edges_s) * (history.states == state))))
        for span, weight in zip(_MOOD_HOURS, weights, strict=True):
            within_s = (total_s[longest:] - total_s[longest - span : -span]).astype(np.float32)
            moods.append(np.sqrt(within_s * (weight / span / HOUR)))
    return moods


def earlier_days(history: History, spells: Spells, origins_s: Ints) -> Moments:
    """This time on each of the last 13 days, and on this weekday for a year, where the state was the same.

    Likeness: of the days leading up to it; the same on this weekday alone; and recency with the spell's age.
    """
    lags = LAG_DAYS[: max(np.searchsorted(LAG_DAYS * DAY, origins_s[-1] - spells.start_s[0]), 1), None]
    times_s = origins_s - lags * DAY
    spell, present = spells.at(times_s), spells.at(origins_s)
    place = np.flatnonzero(spells.state.take(spell) == spells.state[present])
    lag = place // len(origins_s)
    origin, spell, times_s = place - lag * len(origins_s), spell.take(place), times_s.take(place)

    hours = np.array([origins_s[0] - lags[-1, 0] * DAY, origins_s[-1]]) // HOUR
    now, then = origins_s // HOUR - hours[0], times_s // HOUR - hours[0]
    distance = np.zeros(len(place))
    for mood in _moods(history, hours):
        distance += np.square(mood.take(then) - mood[now].take(origin))
    weekday = lags % 7 == 0
    alike = is_weekend((np.arange(7) - lags) * DAY) == is_weekend(np.arange(7) * DAY)
    calendar = np.where(weekday, 1, np.where(alike, 0.5, 0.1))[:, origins_s // DAY % 7].take(place)
    age_s, ages_s = origins_s - spells.start_s[present], np.maximum(times_s - spells.start_s.take(spell), 0)
    aging = np.log((ages_s + 600) / (age_s + 600).take(origin))
    likeness = (
        calendar / (1 + 10 * distance) ** 2,
        weekday.take(lag) / (1 + 5 * distance),
        calendar * (2 * np.exp(-lags / 10)).take(lag) / (1 + aging**2),
    )
    return Moments(len(origins_s), origin, spell, spells.turn_s.take(spell) - times_s, likeness)


def earlier_spells(spells: Spells, origins_s: Ints) -> Moments:
    """The latest spells of the present state that reached its age, and had turned before it began.

    Likeness: none; recency; of the spell that led to it; and of the time of day when it began.
    """
    present, column = np.unique(spells.at(origins_s), return_inverse=True)
    by_state = np.argsort(spells.state.astype(np.int8), kind="stable")
    rank = np.empty_like(by_state)
    rank[by_state] = np.arange(len(rank))
    own, back = present[:, None], np.arange(1, PAST_SPELLS + 1)
    spell = by_state.take(rank[own] - back, mode="clip")
    usable = (rank[own] >= back) & (spells.state.take(spell) == spells.state[own])
    usable &= spells.turn_s.take(spell) < spells.start_s[own]

    age_s = origins_s - spells.start_s[present][column]
    place = np.flatnonzero((usable * spells.length_s.take(spell))[column] > age_s[:, None])
    origin = place // PAST_SPELLS
    behind = place - origin * PAST_SPELLS
    spell, own = spell.take(column.take(origin) * PAST_SPELLS + behind), present[column].take(origin)

    same_lead = spells.previous.take(spell) == spells.previous.take(own)
    lead_gap = spells.lead.take(spell) - spells.lead.take(own)
    starts_s = spells.start_s.take(spell)
    days_apart = (starts_s - spells.start_s.take(own)) / DAY
    likeness = (
        np.ones(len(place)),
        np.exp(-back / 8).take(behind),
        (0.1 + 0.9 * same_lead) / (1 + 2 * lead_gap**2),
        (0.3 + 0.7 * same_lead) / (1 + (24 * (days_apart - np.rint(days_apart))) ** 2),
    )
    return Moments(len(origins_s), origin, spell, spells.turn_s.take(spell) - starts_s - age_s.take(origin), likeness)
