"""Brevik's resample method: a bootstrap bound."""

import math
from bisect import bisect_left

import numpy as np

from idlecast.models.brevik.lifetimes import BoundAsSafeTime, Lifetimes, binomial_cdf

_ROUNDING_SLACK = 1e-9


def resample_bound(sample: Lifetimes, quantile: float, confidence: float) -> float:
    failed_by_row = sample.failed
    judged_by_row = sample.judged

    def share_of_resamples_below(row: int) -> float:
        judged = int(judged_by_row[row])
        rank = max(math.ceil(judged * quantile - _ROUNDING_SLACK), 1)
        share_at_or_below = (int(failed_by_row[row]) + 1) / judged
        return 1 - binomial_cdf(rank - 1, judged, share_at_or_below)

    failures = np.flatnonzero(sample.finished).tolist()
    first = bisect_left(failures, 1 - confidence, key=share_of_resamples_below)
    return float(sample.lengths_s[failures[first] if first < len(failures) else -1])


class Resample(BoundAsSafeTime):
    """The 1 - confidence quantile of the sample quantile over bootstrap resamples.

    No draws are needed: a resample's q quantile is at most x when ceil(n q) of its n draws are. So this is the limit
    of infinitely many resamples.

    Formula: P(a resample's q quantile <= x) = P(Binomial(n, empirical F(x)) >= ceil(n q))
    Reference: Brevik, Nurmi and Wolski (2004), section 2.3.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(Resample(), office(until_hour=7), digits=0)
    {'safe_s': 32400.0}
    """

    name = "resample"
    summary = "Brevik's resampling bound as the safe time"
    bound_s = staticmethod(resample_bound)
