"""All that `auto` knows at a batch of origins, as inputs to its regressions.

A case is an origin with one exit that is open to it. The first guess at a case's log-odds of turning, in each
step, is the host's rhythm. Most inputs say how far some other cheap predictor departs from that.
"""

import numpy as np

from idlecast.models.auto.analogs import earlier_days, earlier_spells
from idlecast.models.auto.logistic import logit
from idlecast.models.auto.rhythm import Rhythm
from idlecast.models.auto.turns import EDGES_S, EXIT_INTO, EXIT_STATES, EXITS, Spells
from idlecast.models.history import DAY, HOUR, IDLE, MINUTE, OFF, Floats, History, Ints

# Until a host shows otherwise, the guess moves a little toward each of the other predictors.
TRUST = {
    **dict.fromkeys(("smooth", "flat", "pace_6h", "pace_24h", "pace_72h"), 0.2),
    **dict.fromkeys(("like_days", "like_weeks", "latest_days"), 0.15),
    **dict.fromkeys(("by_age", "latest_spells", "like_lead", "like_start"), 0.1),
}
_TRUST = np.array(list(TRUST.values()))
_DAY_STARTS_S = 4 * HOUR  # a late evening belongs to the day before
_PACE_HOURS = np.array([[6], [24], [72]])
_PACE_STRENGTH = np.array([[0.5], [1], [1]])


def _odds(hazards: Floats) -> Floats:
    return np.exp(np.clip(hazards, 1e-5, 8)) - 1


def _evidence(odds: Floats, turned: Floats, lasted: Floats, strength: float) -> Floats:
    """The factor by which odds change when a life table is added to `strength` imagined moments with those odds."""
    scale = (1 + odds) / strength
    return (1 + turned * (scale / odds)) / (1 + lasted * scale)


class Inputs:
    """`offsets` and `values` are by step and case; the cases of exit e are `cases[e]`, at the origins `rows[e]`."""

    def __init__(self, history: History, origins_s: Ints) -> None:
        self.origins_s = origins_s
        self.spells = spells = Spells(history)
        self.rhythm = Rhythm(spells, origins_s)
        self.present = spells.at(origins_s)
        self.state = spells.state[self.present]
        self.idle_share = self.rhythm.idle_share(origins_s)
        self.moments = earlier_days(history, spells, origins_s), earlier_spells(spells, origins_s)
        self.circumstances = self._circumstances()

        exits, rows = np.nonzero(self.state == EXIT_STATES[:, None])
        edges = np.searchsorted(exits, np.arange(len(EXITS) + 1))
        self.cases = [slice(edges[way], edges[way + 1]) for way in range(len(EXITS))]
        self.rows = [rows[cases] for cases in self.cases]
        guess, departures, others = self._predictors(exits, rows)
        self.offsets = guess + (_TRUST @ departures.reshape(len(departures), -1)).reshape(guess.shape)
        stacked = np.empty((len(departures) + len(others) + len(self.circumstances), *guess.shape))
        stacked[: len(departures)] = departures
        for layer, values in zip(stacked[len(departures) :], (*others, *self.circumstances[:, rows]), strict=True):
            layer[:] = values
        self.values = stacked.transpose(1, 2, 0)

    def _predictors(self, exits: Ints, rows: Ints) -> tuple[Floats, Floats, list[Floats]]:
        """The first guess, the departures from it in the order of `TRUST`, and the other inputs that vary by case."""
        origins_s = self.origins_s[rows]
        hazards = self.rhythm.hazards(exits, origins_s)
        usual, smooth, flat = _odds(hazards)
        began_s = self.spells.start_s[self.present[rows]]
        seen, expected = self.rhythm.tally(exits, np.vstack([origins_s - _PACE_HOURS * HOUR, began_s]), origins_s)
        paces = (seen[:-1] + _PACE_STRENGTH) / (expected[:-1] + _PACE_STRENGTH)
        days, (turned, lasted) = (moments.life_tables(self.spells, rows, EXIT_INTO[exits]) for moments in self.moments)
        by_age = _evidence(flat, turned[:1], lasted[:1], 2)
        ratios = (
            [smooth / usual, flat / usual],
            _odds(hazards[0] * paces[:, None]) / usual,
            _evidence(usual, *days, 1),
            by_age,
            _evidence(flat * by_age, turned[1:3], lasted[1:3], 2),
            _evidence(usual, turned[3:], lasted[3:], 2),
        )
        guess, departures = np.log(usual), np.log(np.concatenate(ratios))
        overdue = np.log1p(expected[-1])
        peak = np.clip(-departures[1] - 1, 0, 2)
        weekday = (origins_s + EDGES_S[:-1, None] - _DAY_STARTS_S) // DAY % 7
        others = [
            np.clip(guess + 1, 0, 4),
            np.clip(-departures[1], -2, 0),
            peak,
            # At a peak of the rhythm, such as a nightly shutdown, the latest days say more than elsewhere.
            peak * departures[2:5].sum(0) / 6,
            peak * departures[5:8].sum(0) / 6,
            overdue,
            logit(self.idle_share).take(rows, 1) / 2,
            *(weekday == np.arange(7)[:, None, None]),
        ]
        return guess - 0.2 * overdue, departures, others

    def _circumstances(self) -> Floats:
        """What is the same for every exit and step. Each varies by about 1, so that one ridge suits them all."""
        spells, present, origins_s = self.spells, self.present, self.origins_s
        age_s = origins_s - spells.start_s[present]
        young = np.exp(-age_s / (HOUR / 2))
        woke = spells.previous[present] == np.where(self.state == IDLE, OFF, IDLE)
        lead = np.minimum(spells.lead[present], 4) / 3
        angle = origins_s % DAY * (2 * np.pi / DAY)
        changes = np.log1p(present - spells.at(origins_s - 2 * HOUR)) / 2
        ages = np.log((age_s + MINUTE) / HOUR) / 3, np.exp(-age_s / MINUTE), young
        daytime = np.sin(angle) * 0.7, np.cos(angle) * 0.7
        return np.array([np.full_like(angle, 1.5), *ages, woke * 0.7, woke * young, lead * young, changes, *daytime])
