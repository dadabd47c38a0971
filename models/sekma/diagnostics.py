"""The statistical tests of Sekma's construction. Only a refit calls them, and only that imports scipy.

KPSS is statsmodels' own. Ljung-Box and the portmanteau test run hundreds of times a refit, where statsmodels'
wrappers cost far more than the sums, so numpy does them; the tests hold both to statsmodels' results.
Each takes series as rows, with NaN in the gaps, and gives p-values.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.history import Floats

SIGNIFICANCE = 0.05


def chi_squared_p_value(statistic: ArrayLike, degrees_of_freedom: ArrayLike) -> Floats:
    from scipy.special import chdtrc

    p_values: Floats = chdtrc(degrees_of_freedom, statistic)
    return p_values


def critical_t(significance: float, degrees_of_freedom: ArrayLike) -> Floats:
    """For a two-sided test."""
    from scipy.special import stdtrit

    values: Floats = stdtrit(degrees_of_freedom, 1 - significance / 2)
    return values


def _lagged_products(series: Floats, lags: int) -> tuple[Floats, Floats]:
    """[lag, i, j] sums centred series i times series j that much earlier. Also how many pairs each lag had."""
    known = np.isfinite(series[0])
    count = int(np.count_nonzero(known))
    padded = np.zeros((len(series), series.shape[1] + lags))
    centred = padded[:, :-lags]
    np.copyto(centred, series, where=known)
    np.subtract(centred, centred.sum(axis=1, keepdims=True) / count, out=centred, where=known)
    products = np.array([[np.correlate(later, earlier) for earlier in centred] for later in padded])
    pairs = np.correlate(np.concatenate((known, np.zeros(lags))), 1.0 * known)
    return products.transpose(2, 0, 1), np.maximum(pairs, 1)


def ljung_box(series: Floats, lags: int) -> Floats:
    """For each series: small if it is autocorrelated."""
    products, pairs = _lagged_products(series, lags)
    autocovariances = products.diagonal(axis1=1, axis2=2)
    autocorrelations = autocovariances[1:] / autocovariances[0]
    count = pairs[0]
    statistic = count * (count + 2) * (1 / pairs[1:]) @ autocorrelations**2
    return chi_squared_p_value(statistic, lags)


def portmanteau(residuals: Floats, lags: int, coefficients: int) -> float:
    """Small if the residuals of a model with that many lag coefficients are not white noise (small-sample form)."""
    products, pairs = _lagged_products(residuals, lags)
    inverse = np.linalg.inv(products[0])
    terms = ((inverse @ products[1:] @ inverse) * products[1:]).sum(axis=(1, 2))
    statistic = pairs[0] ** 2 * (terms / pairs[1:]).sum()
    degrees_of_freedom = len(residuals) ** 2 * lags - coefficients
    return float(chi_squared_p_value(statistic, degrees_of_freedom))


def is_stationary(series: Floats) -> bool:
    """Whether KPSS accepts every series as stationary around a level."""
    from statsmodels.tsa.stattools import kpss

    known = series[:, np.isfinite(series[0])]
    lags = int(4 * (known.shape[1] / 100) ** 0.25)  # the short rule of Kwiatkowski et al.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns whenever the p-value lies beyond its table
        return all(kpss(values, nlags=lags)[1] >= SIGNIFICANCE for values in known)
