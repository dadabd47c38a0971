"""The running score of one host's promises for one horizon, and the correction that it calls for.

The factor is the multiplier with the least Brier score, sum(chance x outcome) / sum(chance^2), shrunk toward 1 by the
non-negative garrote: a shortfall within `_TOLERATED_DEVIATIONS` of what the host's own chances allow changes nothing,
and one far beyond that counts in full. A host that claims certainty allows itself almost no deviation.
"""

from msgspec import Struct

from idlecast.models.history import DAY, HOUR, MINUTE
from idlecast.protocol.standing import HorizonRecord

HALF_LIFE_S = 2 * DAY
_HALF_LIFE_IN_HORIZONS = 6
"""Long promises are few, so they are remembered for longer."""
_MOST_AGEING_AT_ONCE_S = DAY
"""A host cannot wait its record out by staying away."""
_TOLERATED_DEVIATIONS = 3
_LEAST_VARIANCE = 1 / 9
"""With the tolerance above, this forgives one broken promise of certainty."""
_LOWEST_FACTOR = 0.01
"""No record proves a chance of zero, and the host should stay in sight at the end of a ranking."""
_KEPT_FOR_FULL_PROOF = {15 * MINUTE: 24, HOUR: 12, 4 * HOUR: 4, 8 * HOUR: 2, DAY: 1}
"""Each kept promise counts by its chance, so that promising nothing proves nothing."""


class Tally(Struct, array_like=True):
    """It is stored as an array: add fields only at the end. All from `weight` on fade with the half-life."""

    judged: int = 0
    judged_at: float = 0
    kept_ever: float = 0
    weight: float = 0
    promised: float = 0
    achieved: float = 0
    promised_squared: float = 0
    promised_and_kept: float = 0
    variance: float = 0

    def add(self, horizon_s: int, at_s: float, chance: float, kept: bool, foreseen_share: float = 1) -> None:
        """`foreseen_share` is the share of the horizon that still lay ahead when the promise arrived."""
        elapsed_s = min(max(at_s - self.judged_at, horizon_s), _MOST_AGEING_AT_ONCE_S)
        decay = 0.5 ** (elapsed_s / max(HALF_LIFE_S, _HALF_LIFE_IN_HORIZONS * horizon_s))
        self.judged += 1
        self.judged_at = at_s
        self.kept_ever += chance * kept * foreseen_share
        self.weight = decay * self.weight + 1
        self.promised = decay * self.promised + chance
        self.achieved = decay * self.achieved + kept
        self.promised_squared = decay * self.promised_squared + chance**2
        self.promised_and_kept = decay * self.promised_and_kept + chance * kept
        self.variance = decay**2 * self.variance + chance**3 * (1 - chance)

    def factor(self) -> float:
        shortfall = self.promised_squared - self.promised_and_kept
        tolerated_squared = _TOLERATED_DEVIATIONS**2 * (self.variance + _LEAST_VARIANCE)
        if shortfall <= 0 or shortfall**2 <= tolerated_squared:
            return 1.0
        counted_shortfall = (1 - tolerated_squared / shortfall**2) * shortfall
        return max(1 - counted_shortfall / self.promised_squared, _LOWEST_FACTOR)

    def record(self, horizon_s: int) -> HorizonRecord:
        squared_error = self.promised_squared - 2 * self.promised_and_kept + self.achieved
        return HorizonRecord(
            horizon_s=horizon_s,
            judged=self.judged,
            promised=_share(self.promised / self.weight),
            achieved=_share(self.achieved / self.weight),
            brier=_share(squared_error / self.weight),
            factor=_share(self.factor()),
            proof=_share(self.kept_ever / _KEPT_FOR_FULL_PROOF[horizon_s]),
        )


def _share(value: float) -> float:
    return round(min(max(value, 0.0), 1.0), 3)
