"""Turns the chance that a host claims into the chance that its record supports. docs/audit.md gives the reasons.

    corrected = factor x min(claim, ceiling x (2 + claim) / 3)

The factor takes off what the host has been seen to overpromise. The ceiling holds back a host that has yet to prove
itself: it starts a little under what proven hosts usually manage, and rises to 1 with the host's proof.

The result is never above the claim, never falls as the claim rises, and never rises as the job grows longer.
"""

from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike

from idlecast.fleet.standings import THOUSANDTHS, Standings
from idlecast.models.history import Floats, Ints
from idlecast.protocol.standing import AUDITED_HORIZONS_S

_CEILINGS_IN_A_NEW_FLEET = np.array([0.99, 0.98, 0.97, 0.97, 0.97])
_NEWCOMER_HAZARD_RATIO = 1.25
"""A host with no record is taken to fail at least this many times as fast as the usual proven host."""
_LOWEST_CEILING = 0.05
_TINY = 1e-12
_SLOPE_UNDER_THE_CEILING = 1 / 3
"""Claims near the ceiling are pressed together rather than cut off, so that they keep their order."""


def corrected_chances(standings: Standings, rows: Ints, claims: ArrayLike, duration_s: float) -> Floats:
    """`rows` are those of `standings`, one for each claim."""
    corrected = np.array(claims, np.float64)
    later = min(bisect_left(AUDITED_HORIZONS_S, duration_s), len(AUDITED_HORIZONS_S) - 1)
    # Most hosts are proven and keep their word. Each step takes only those that it changes, which halves a pick's time.
    unproven = np.flatnonzero((standings.proofs[: later + 1].min(axis=0) < THOUSANDTHS)[rows])
    ceilings = _ceilings(standings, rows[unproven], later, duration_s)
    their_claims = corrected[unproven]
    corrected[unproven] = np.minimum(their_claims, ceilings * (1 - _SLOPE_UNDER_THE_CEILING * (1 - their_claims)))

    overpromising = np.flatnonzero((standings.factors[later] < THOUSANDTHS)[rows])
    corrected[overpromising] *= _factors(standings, rows[overpromising], later, duration_s)
    return corrected


def _factors(standings: Standings, rows: Ints, later: int, duration_s: float) -> Floats:
    """`later` numbers the first audited horizon that covers the job, or else the last."""
    factors: Floats = standings.factors[later][rows] / THOUSANDTHS
    if later == 0 or duration_s >= AUDITED_HORIZONS_S[later]:
        return factors
    return _between(standings.factors[later - 1][rows] / THOUSANDTHS, factors, later, duration_s)


def _ceilings(standings: Standings, rows: Ints, later: int, duration_s: float) -> Floats:
    usual = standings.usual_proven_chances() ** _NEWCOMER_HAZARD_RATIO
    with_no_proof = np.clip(usual, _LOWEST_CEILING, _CEILINGS_IN_A_NEW_FLEET)
    ceilings = np.ones(len(rows))
    earlier = ceilings
    for horizon in range(later + 1):  # a short job's ceiling holds for every longer one
        earlier = ceilings
        rise_per_thousandth = (1 - with_no_proof[horizon]) / THOUSANDTHS
        ceilings = np.minimum(
            earlier, with_no_proof[horizon] + rise_per_thousandth * standings.proofs[horizon].take(rows)
        )
    if later == 0 or duration_s >= AUDITED_HORIZONS_S[later]:
        return ceilings ** (duration_s / AUDITED_HORIZONS_S[later])
    return _between(earlier, ceilings, later, duration_s)


def _between(at_earlier: Floats, at_later: Floats, later: int, duration_s: float) -> Floats:
    """From one audited horizon to the next at a constant rate, as a survival curve goes."""
    earlier_s = AUDITED_HORIZONS_S[later - 1]
    share = (duration_s - earlier_s) / (AUDITED_HORIZONS_S[later] - earlier_s)
    return at_earlier * (at_later / np.maximum(at_earlier, _TINY)) ** share
