"""Brevik's binomial method: a bound from order statistics, which assumes no distribution."""

from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from idlecast.models.brevik.lifetimes import LATEST_SPELLS, BoundAsSafeTime, Lifetimes, binomial_cdf


class _Bracket(NamedTuple):
    """The bound lies between the lengths of two ranks, this share of the way up. Rank 0 is zero seconds."""

    low_rank: int
    high_rank: int
    share: float


@lru_cache(LATEST_SPELLS + 64)  # every size of an uncensored sample, and some censored ones
def _bracket(finished_flags: bytes, quantile: float, confidence: float) -> _Bracket | None:
    """None if even the longest is safe. It depends only on which ranks are censored, so a replay seldom computes it."""
    finished = np.frombuffer(finished_flags, np.bool_)
    count = len(finished)
    ranks = Lifetimes(np.arange(1.0, count + 1), finished)
    failed = ranks.failed
    judged = ranks.judged

    def risk(rank: int) -> float:
        return binomial_cdf(int(failed[rank - 1]), int(judged[rank - 1]), quantile) if rank else 0.0

    low_rank = bisect_right(range(1, count + 1), 1 - confidence, key=risk)
    if low_rank == count:
        return None
    # A spell cut short is no evidence of failure, so the line runs to the next one that did end.
    later = np.flatnonzero(finished[low_rank:])
    high_rank = low_rank + int(later[0]) + 1 if len(later) else count
    share = np.interp(1 - confidence, (risk(low_rank), risk(high_rank)), (0, 1))
    return _Bracket(low_rank, high_rank, float(share))


def binomial_bound(sample: Lifetimes, quantile: float, confidence: float) -> float:
    bracket = _bracket(sample.finished.tobytes(), quantile, confidence)
    if bracket is None:
        return float(sample.lengths_s[-1])
    low_s = sample.lengths_s[bracket.low_rank - 1] if bracket.low_rank else 0.0
    high_s = sample.lengths_s[bracket.high_rank - 1]
    return float(low_s + bracket.share * (high_s - low_s))


class Binomial(BoundAsSafeTime):
    """The length at which the risk of exceeding the quantile reaches 1 - confidence.

    It is interpolated between ranks, with rank 0 at zero seconds. For n = 20 and q = 0.05 the shortest has a risk
    of 0.358, so the 95% bound is 0.05 / 0.358 of it.

    Formula: P(the k-th shortest of n exceeds the q quantile) = P(Binomial(n, q) <= k - 1)
    Reference: Brevik, Nurmi and Wolski (2004), section 2.4.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(Binomial(), office(until_hour=7), digits=0)
    {'safe_s': 4519.0}
    """

    name = "binomial"
    summary = "Brevik's binomial bound as the safe time"
    bound_s = staticmethod(binomial_bound)
