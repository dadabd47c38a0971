"""Brevik's binomial method: a bound from order statistics, which assumes no distribution."""

from bisect import bisect_right

import numpy as np

from idlecast.models.brevik.lifetimes import BoundAsSafeTime, Lifetimes, binomial_cdf


def binomial_bound(sample: Lifetimes, quantile: float, confidence: float) -> float:
    def risk(row: int) -> float:
        return binomial_cdf(int(sample.failed[row]), int(sample.judged[row]), quantile)

    count = len(sample.lengths_s)
    safe_ranks = bisect_right(range(count), 1 - confidence, key=risk)
    if safe_ranks == count:
        return float(sample.lengths_s[-1])
    # A spell cut short is no evidence of failure, so the line runs to the next one that did end.
    later = np.flatnonzero(sample.finished[safe_ranks:])
    above = safe_ranks + int(later[0]) if len(later) else count - 1
    low_risk = risk(safe_ranks - 1) if safe_ranks else 0.0
    low_s = sample.lengths_s[safe_ranks - 1] if safe_ranks else 0.0
    return float(np.interp(1 - confidence, (low_risk, risk(above)), (low_s, sample.lengths_s[above])))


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
