"""Autoregressions of every order from one factorisation, each refitted without its insignificant coefficients.

The regressors are a constant, then every variable at lag 1, at lag 2 and so on. Each order's regressors begin the
next one's, so its Cholesky factor is a corner of the largest. All orders use the same rows, as BIC requires.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from idlecast.models.history import Bools, Floats, Ints
from idlecast.models.sekma.diagnostics import chi_squared_p_value, critical_t

_NEGLIGIBLE = 1e-7
_RIDGE = 1e-11


@dataclass(frozen=True)
class NestedFits:
    """Arrays are indexed by order - 1, then by equation, then by regressor."""

    rows: int
    gram: Floats
    kept: Bools
    coefficients: Floats
    covariance: Floats

    @classmethod
    def of(cls, regressors: Floats, targets: Floats, significance: float) -> Self | None:
        """From rows of series. Orders with collinear regressors are left out; None if that is all of them."""
        variables, rows = targets.shape
        gram = regressors @ regressors.T
        # The ridge lets the factorisation finish, so that a tiny pivot can name the first redundant regressor.
        factor = np.linalg.cholesky(gram + _RIDGE * rows * np.eye(len(gram)))
        large_pivots = factor.diagonal() ** 2 > _NEGLIGIBLE * rows
        independent = int(np.append(large_pivots, False).argmin())
        sizes = np.arange(1 + variables, independent + 1, variables)  # each order's number of regressors
        if not len(sizes):
            return None
        size = sizes[-1]
        gram = gram[:size, :size]
        moments = (targets @ regressors.T)[:, :size]
        target_products = targets @ targets.T

        inverse_factor = np.linalg.inv(factor[:size, :size])
        degrees_of_freedom = (rows - sizes)[:, None]
        estimates, standard_errors = _full_fits(inverse_factor, moments, target_products, sizes, degrees_of_freedom)
        kept = np.abs(estimates) > critical_t(significance, degrees_of_freedom)[:, :, None] * standard_errors
        kept &= np.arange(size) < sizes[:, None, None]
        kept[:, :, 0] = True  # the constant only carries the mean, which the scaling made arbitrary

        coefficients = _solve_within(gram, moments * kept, kept)
        cross_products = coefficients @ moments.T
        fitted_products = coefficients @ gram @ coefficients.swapaxes(1, 2)
        residual_products = target_products - cross_products - cross_products.swapaxes(1, 2) + fitted_products
        return cls(rows, gram, kept, coefficients, residual_products / rows)

    @property
    def singular(self) -> Bools:
        """Whether each order's residuals vanish or are collinear, which leaves the tests undefined."""
        singular: Bools = np.linalg.eigvalsh(self.covariance)[:, 0] < _NEGLIGIBLE
        return singular

    def bic(self, orders: Bools) -> Floats:
        penalty = self.kept[orders].sum(axis=(1, 2)) * np.log(self.rows) / self.rows
        bic: Floats = np.linalg.slogdet(self.covariance[orders])[1] + penalty
        return bic

    def granger(self) -> Floats:
        """For each order and equation, the p-value of Wald's test that the other variable's kept lags are all zero."""
        variables, size = self.kept.shape[1:]
        own = (np.arange(size) - 1) % variables == np.arange(variables)[:, None]
        own[:, 0] = True
        moments = self.coefficients @ self.gram
        restricted = _solve_within(self.gram, moments * (self.kept & own), self.kept & own)
        extra_sum_of_squares = np.maximum(((self.coefficients - restricted) * moments).sum(axis=2), 0)
        variance = np.maximum(self.covariance.diagonal(axis1=1, axis2=2), _NEGLIGIBLE)
        unbiased_variance = variance * self.rows / (self.rows - self.kept.sum(axis=2))
        restrictions = (self.kept & ~own).sum(axis=2)
        p_values = chi_squared_p_value(extra_sum_of_squares / unbiased_variance, np.maximum(restrictions, 1))
        return np.where(restrictions > 0, p_values, 1.0)


def _full_fits(
    inverse_factor: Floats, moments: Floats, target_products: Floats, sizes: Ints, degrees_of_freedom: Ints
) -> tuple[Floats, Floats]:
    """Each order's coefficients and their standard errors, as running sums over the orthogonalised regressors."""
    last_regressors = sizes - 1
    projections = (moments @ inverse_factor.T).T
    estimates = np.cumsum(projections[:, :, None] * inverse_factor[:, None, :], axis=0)[last_regressors]
    explained = np.cumsum(projections**2, axis=0)[last_regressors]
    residual_variance = np.maximum(target_products.diagonal() - explained, 0) / degrees_of_freedom
    inverse_gram_diagonal = np.cumsum(inverse_factor**2, axis=0)[last_regressors]
    return estimates, np.sqrt(residual_variance[:, :, None] * inverse_gram_diagonal[:, None, :])


def _solve_within(gram: Floats, moments: Floats, kept: Bools) -> Floats:
    """Least squares on each subset of regressors at once: a dropped one's equation becomes `coefficient = 0`."""
    systems = np.where(kept[..., :, None] & kept[..., None, :], gram, np.eye(len(gram)))
    return np.asarray(np.linalg.solve(systems, moments[..., None])[..., 0], np.float64)
