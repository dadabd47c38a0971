"""All that `auto` knows at a batch of origins, as inputs to its regressions.

A case is an origin with one exit that is open to it. The first guess at a case's log-odds of turning, in each
step, is the host's rhythm. Most inputs say how far some other cheap predictor departs from that. The rest are
scaled to vary by about 1, so that one ridge penalty suits them all.
"""

from typing import NamedTuple

import numpy as np

from idlecast.models.auto.regression import logit
from idlecast.models.auto.survival.analogs import earlier_days, earlier_spells
from idlecast.models.auto.survival.seasonal import Rhythm
from idlecast.models.auto.survival.transitions import EDGES_S, EXIT_INTO, EXIT_STATES, EXITS, Spells
from idlecast.models.history import DAY, HOUR, IDLE, MINUTE, OFF, Floats, History, Ints

# Until a host shows otherwise, the guess moves this far toward each of the other predictors.
_TRUST = np.array([0.2, 0.3, *[0.2] * 3, *[0.15] * 3, *[0.1] * 4])
_FLAT, _PACES, _DAYS, _BY_AGE, _BY_LEAD = 1, slice(2, 5), slice(5, 8), 8, 10  # places among those predictors
_PACE_SPANS_S = HOUR * np.array([[6], [24], [72]])
_PACE_STRENGTHS = np.array([[0.5], [1], [1]])
_DAY_STARTS_S = 4 * HOUR  # a late evening belongs to the day before


def _odds(hazards: Floats) -> Floats:
    return np.exp(np.clip(hazards, 1e-5, 8)) - 1


def _evidence(odds: Floats, turned: Floats, lasted: Floats, strength: float) -> Floats:
    """The factor by which odds change when a life table is added to `strength` imagined moments with those odds."""
    scale = (1 + odds) / strength
    return (1 + turned * (scale / odds)) / (1 + lasted * scale)


class Cases(NamedTuple):
    """Those of one exit: their origins' rows, their first guesses by step, and their inputs by step and case."""

    rows: Ints
    offsets: Floats
    values: Floats


class Inputs:
    """Times are local."""

    def __init__(self, history: History, origins_s: Ints) -> None:
        self.origins_s = origins_s
        self.spells = Spells(history)
        self._present = self.spells.at(origins_s)
        self._began_s = self.spells.start_s[self._present]
        self.state = self.spells.state[self._present]
        self.rhythm = Rhythm(self.spells, origins_s)
        self.idle_share = self.rhythm.idle_share(origins_s)
        self.like_days = earlier_days(history, self.spells, origins_s)
        self.like_spells = earlier_spells(self.spells, origins_s)
        self.circumstances = self._circumstances()
        self.cases = self._cases()

    def _circumstances(self) -> Floats:
        """The inputs that are the same for every exit and step."""
        spells, present, origins_s = self.spells, self._present, self.origins_s
        age_s, angle = origins_s - self._began_s, origins_s % DAY * (2 * np.pi / DAY)
        young = np.exp(-age_s / (HOUR / 2))
        woke = spells.previous[present] == np.where(self.state == IDLE, OFF, IDLE)
        ages = np.log((age_s + MINUTE) / HOUR) / 3, 2 * np.exp(-age_s / MINUTE), young
        leads = 0.7 * woke, young * woke, young * np.minimum(spells.lead[present], 4) / 3
        changes = np.log1p(present - spells.at(origins_s - 2 * HOUR)) / 2
        return np.array([np.full_like(angle, 1.5), *ages, *leads, changes, 0.7 * np.sin(angle), 0.7 * np.cos(angle)])

    def _predictors(self, exits: Ints, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """The rhythm's log-odds, the others' departures, and how many usual turns this spell has outlasted."""
        origins_s, into = self.origins_s[rows], EXIT_INTO[exits]
        hazards = self.rhythm.hazards(exits, origins_s)
        usual, smooth, flat = _odds(hazards)
        since_s = np.vstack([origins_s - _PACE_SPANS_S, self._began_s[rows]])
        seen, expected = self.rhythm.tally(exits, since_s, origins_s)
        paces = (seen[:-1] + _PACE_STRENGTHS) / (expected[:-1] + _PACE_STRENGTHS)
        turned, lasted = self.like_spells.life_tables(self.spells, rows, into)
        by_age = _evidence(flat, turned[:1], lasted[:1], 2)
        ratios = (
            np.array([smooth, flat]) / usual,
            _odds(hazards[0] * paces[:, None]) / usual,
            _evidence(usual, *self.like_days.life_tables(self.spells, rows, into), 1),
            by_age,
            _evidence(flat * by_age, turned[1:3], lasted[1:3], 2),
            _evidence(usual, turned[3:], lasted[3:], 2),
        )
        return np.log(usual), np.log(np.concatenate(ratios)), expected[-1]

    def _cases(self) -> list[Cases]:
        exits, rows = np.nonzero(self.state == EXIT_STATES[:, None])
        guess, departures, outlasted = self._predictors(exits, rows)
        overdue, peak = np.log1p(outlasted), np.clip(-departures[_FLAT] - 1, 0, 2)
        # The rhythm is that of settled spells. A new one, such as a reboot, is more like other new ones.
        newness = np.exp((self._began_s - self.origins_s) / (10 * MINUTE))[rows] * departures[[_BY_AGE, _BY_LEAD]]
        offsets = guess + np.tensordot(_TRUST, departures, 1) + 0.4 * newness.sum(0) - 0.2 * overdue
        weekday = (self.origins_s + EDGES_S[:-1, None] - _DAY_STARTS_S) // DAY % 7
        blocks = (
            departures,
            newness,
            np.clip(guess + 1, 0, 4)[None],
            np.clip(-departures[_FLAT], -2, 0)[None],
            # At a peak of the rhythm, such as a nightly shutdown, the latest days say more than elsewhere.
            peak * np.array([np.ones_like(peak), departures[_PACES].sum(0) / 6, departures[_DAYS].sum(0) / 6]),
            logit(self.idle_share).take(rows, 1)[None] / 2,
            weekday.take(rows, 1) == np.arange(7)[:, None, None],
            np.broadcast_to(overdue, (1, *guess.shape)),
            np.broadcast_to(self.circumstances.take(rows, 1)[:, None], (len(self.circumstances), *guess.shape)),
        )
        edges, cases = np.searchsorted(exits, np.arange(len(EXITS) + 1)), []
        for way, own in zip(EXITS, map(slice, edges, edges[1:]), strict=True):
            values = np.concatenate([block[:, : way.steps, own] for block in blocks])
            cases.append(Cases(rows[own], offsets[: way.steps, own], values.transpose(1, 2, 0)))
        return cases
