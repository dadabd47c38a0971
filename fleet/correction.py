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
_SLOPE_UNDER_THE_CEILING = 1 / 3
"""Claims near the ceiling are pressed together rather than cut off, so that they keep their order."""


def corrected_chances(standings: Standings, rows: Ints, claims: ArrayLike, duration_s: float) -> Floats:
    """`rows` are those of `standings`, one for each claim. The last axis of `claims` runs along them."""
    factors, ceilings = _factors_and_ceilings(standings, rows, duration_s)
    claimed = np.asarray(claims, np.float64)
    under_the_ceiling = ceilings * (1 - _SLOPE_UNDER_THE_CEILING * (1 - claimed))
    corrected: Floats = factors * np.minimum(claimed, under_the_ceiling)
    return corrected


def _factors_and_ceilings(standings: Standings, rows: Ints, duration_s: float) -> tuple[Floats, Floats]:
    """Between two audited horizons both change at a constant rate, as a survival curve does."""
    later = min(bisect_left(AUDITED_HORIZONS_S, duration_s), len(AUDITED_HORIZONS_S) - 1)
    usual = standings.usual_proven_chances() ** _NEWCOMER_HAZARD_RATIO
    unproven_ceilings = np.clip(usual, _LOWEST_CEILING, _CEILINGS_IN_A_NEW_FLEET)

    # What holds for a short job holds for every longer one, so each is the least up to its horizon.
    factors = ceilings = earlier_factors = earlier_ceilings = np.ones(len(rows))
    all_factors = standings.columns["factor"].take(rows, axis=0)
    all_proofs = standings.columns["proof"].take(rows, axis=0)
    for horizon in range(later + 1):
        earlier_factors = factors
        earlier_ceilings = ceilings
        factors = np.minimum(factors, all_factors[:, horizon] / THOUSANDTHS)
        unproven = 1 - all_proofs[:, horizon] / THOUSANDTHS
        ceilings = np.minimum(ceilings, 1 - unproven * (1 - unproven_ceilings[horizon]))

    later_s = AUDITED_HORIZONS_S[later]
    if duration_s == later_s:
        return factors, ceilings
    if later == 0 or duration_s > later_s:  # outside the audited horizons
        return factors, ceilings ** (duration_s / later_s)
    earlier_s = AUDITED_HORIZONS_S[later - 1]
    share = (duration_s - earlier_s) / (later_s - earlier_s)
    return _between(earlier_factors, factors, share), _between(earlier_ceilings, ceilings, share)


def _between(earlier: Floats, later: Floats, share: float) -> Floats:
    values = later.copy()
    differ = np.flatnonzero(earlier != later)  # for most hosts both are 1, and powers are slow
    values[differ] = earlier[differ] ** (1 - share) * later[differ] ** share
    return values
