"""The Weibull method of Brevik, Nurmi and Wolski (2004), section 2.1.

F(x) = 1 - exp(-(x / scale) ^ shape) is fitted by maximum likelihood; a censored spell contributes its survival.
The observed Fisher information bounds each parameter at the square root of the confidence, and the bound is the
quantile of the leftmost curve. scipy has this fit, but the agent runs it and cannot afford that import.
"""

import math
from typing import NamedTuple

import numpy as np

from idlecast.models.brevik.binomial import binomial_bound
from idlecast.models.brevik.lifetimes import BoundAsSafeTime, Lifetimes
from idlecast.models.forecast import LAST_TIME_S

_STEEPEST_SHAPE = 1e6


class WeibullFit(NamedTuple):
    """The errors are the standard errors of the parameters' logarithms."""

    shape: float
    scale_s: float
    shape_error: float
    scale_error: float


def fit_weibull(sample: Lifetimes) -> WeibullFit | None:
    """None if the likelihood has no maximum, as when all finished spells are of one length."""
    positive = sample.lengths_s > 0
    ended_s = sample.lengths_s[sample.finished]
    if len(ended_s) < 2 or ended_s[0] == ended_s[-1]:
        return None
    # A length of zero has no logarithm: it stands for one below the sample's resolution.
    logs = np.log(np.where(positive, sample.lengths_s, sample.lengths_s[positive][0] / 2))
    log_longest = float(logs[-1])
    logs -= log_longest
    failures, mean_log = len(ended_s), float(logs[sample.finished].mean())
    if mean_log > -1 / _STEEPEST_SHAPE:
        return None
    # The profile score rises with the shape and is negative at this start; Newton's steps stay above the last miss.
    shape = too_low = -1 / mean_log
    for _ in range(100):
        weights = np.exp(shape * logs)
        weights /= weights.sum()
        centre = float(weights @ logs)
        spread = float(weights @ (logs - centre) ** 2)
        score = centre - 1 / shape - mean_log
        if abs(score * shape) < 1e-10:
            break
        too_low = shape if score < 0 else too_low
        shape = max(shape - score / (spread + shape**-2), (too_low + shape) / 2)
    log_scale = math.log(float(np.exp(shape * logs).sum()) / failures) / shape
    shape_variance = 1 / (failures * (1 + shape**2 * spread))
    scale_variance = 1 / (failures * shape**2) + (centre - log_scale) ** 2 * shape_variance
    scale_s = math.exp(min(log_scale + log_longest, 700))
    return WeibullFit(shape, scale_s, math.sqrt(shape_variance), math.sqrt(scale_variance))


def weibull_bound(sample: Lifetimes, quantile: float, confidence: float) -> float | None:
    from statistics import NormalDist  # brings in decimal and random, which the default bound does without

    if (fit := fit_weibull(sample)) is None:
        return None
    errors = NormalDist().inv_cdf(min(math.sqrt(confidence), 1 - 1e-16))
    log_hazard = math.log(-math.log1p(-quantile))
    # Below the scale a flatter curve lies further left; above it a steeper one does.
    shape = fit.shape * math.exp(math.copysign(1, log_hazard) * errors * fit.shape_error)
    log_bound = math.log(fit.scale_s) - errors * fit.scale_error + log_hazard / shape
    return math.exp(min(log_bound, math.log(LAST_TIME_S - 1)))


class Weibull(BoundAsSafeTime):
    def bound_s(self, sample: Lifetimes, quantile: float, confidence: float) -> float:
        fitted_s = weibull_bound(sample, quantile, confidence)
        return binomial_bound(sample, quantile, confidence) if fitted_s is None else fitted_s
