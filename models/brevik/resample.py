"""The resample method of Brevik, Nurmi and Wolski (2004), section 2.3.

The bound is the 1 - confidence quantile of the sample quantile over bootstrap resamples. No draws are needed:
a resample's q quantile is at most x when ceil(n q) of its n draws are, which is a binomial probability.
So this is the limit of infinitely many resamples.
"""

import math
from bisect import bisect_left

import numpy as np

from idlecast.models.brevik.lifetimes import BoundAsSafeTime, Lifetimes, binomial_cdf


def resample_bound(sample: Lifetimes, quantile: float, confidence: float) -> float:
    def share_of_resamples_below(row: int) -> float:
        judged = int(sample.judged[row])
        rank = max(math.ceil(judged * quantile - 1e-9), 1)
        return 1 - binomial_cdf(rank - 1, judged, (int(sample.failed[row]) + 1) / judged)

    failures = np.flatnonzero(sample.finished).tolist()
    first = bisect_left(failures, 1 - confidence, key=share_of_resamples_below)
    return float(sample.lengths_s[failures[first] if first < len(failures) else -1])


class Resample(BoundAsSafeTime):
    bound_s = staticmethod(resample_bound)
