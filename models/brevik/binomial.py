"""The binomial method of Brevik, Nurmi and Wolski (2004), section 2.4.

The k-th shortest of n lifetimes exceeds the q quantile with probability P(Binomial(n, q) <= k - 1). The bound is
the length at which that risk reaches 1 - confidence, interpolated between ranks, with rank 0 at zero seconds.
For n = 20 and q = 0.05 the shortest has a risk of 0.358, so the 95% bound is 0.05 / 0.358 of it.
"""

from bisect import bisect_right

import numpy as np

from idlecast.models.brevik.lifetimes import BoundAsSafeTime, Lifetimes, binomial_cdf


def binomial_bound(sample: Lifetimes, quantile: float, confidence: float) -> float:
    def risk(row: int) -> float:
        return binomial_cdf(int(sample.failed[row]), int(sample.judged[row]), quantile)

    count = len(sample.lengths_s)
    safe = bisect_right(range(count), 1 - confidence, key=risk)
    if safe == count:
        return float(sample.lengths_s[-1])
    # A spell cut short is no evidence of failure, so the line runs to the next one that did end.
    later = np.flatnonzero(sample.finished[safe:])
    above = safe + int(later[0]) if len(later) else count - 1
    low_risk, low_s = (risk(safe - 1), sample.lengths_s[safe - 1]) if safe else (0.0, 0.0)
    return float(np.interp(1 - confidence, (low_risk, risk(above)), (low_s, sample.lengths_s[above])))


class Binomial(BoundAsSafeTime):
    bound_s = staticmethod(binomial_bound)
