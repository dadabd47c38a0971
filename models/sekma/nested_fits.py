"""Autoregressions of every order from one factorisation, each refitted without its insignificant coefficients.

The regressors are a constant, then every variable at lag 1, at lag 2 and so on. Each order's regressors begin the
next one's, so its Cholesky factor is a corner of the largest. All orders use the same rows, as BIC requires.
Only a refit imports this.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc, stdtrit

from idlecast.models.history import Bools, Floats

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
        gram, moments = regressors @ regressors.T, targets @ regressors.T
        # The ridge lets the factorisation finish, so that a tiny pivot can name the first redundant regressor.
        factor = np.linalg.cholesky(gram + _RIDGE * rows * np.eye(len(gram)))
        independent = int(np.append(factor.diagonal() ** 2 > _NEGLIGIBLE * rows, False).argmin())
        sizes = np.arange(1 + variables, independent + 1, variables)
        if not len(sizes):
            return None
        size = sizes[-1]
        gram, moments, inverse = gram[:size, :size], moments[:, :size], np.linalg.inv(factor[:size, :size])
        projected, squares = moments @ inverse.T, targets @ targets.T
        full = np.cumsum(projected.T[:, :, None] * inverse[:, None, :], axis=0)[sizes - 1]
        freedom = (rows - sizes)[:, None]
        noise = np.maximum(squares.diagonal() - np.cumsum(projected.T**2, axis=0)[sizes - 1], 0) / freedom
        errors = np.sqrt(noise[:, :, None] * np.cumsum(inverse**2, axis=0)[sizes - 1, None, :])
        kept = np.abs(full) > stdtrit(freedom, 1 - significance / 2)[:, :, None] * errors
        kept &= np.arange(size) < sizes[:, None, None]
        kept[:, :, 0] = True  # the constant only carries the mean, which the scaling made arbitrary

        coefficients = _solve_within(gram, moments * kept, kept)
        cross = coefficients @ moments.T
        residual = squares - cross - cross.swapaxes(1, 2) + coefficients @ gram @ coefficients.swapaxes(1, 2)
        return cls(rows, gram, kept, coefficients, residual / rows)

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
        alone = _solve_within(self.gram, moments * (self.kept & own), self.kept & own)
        gain = np.maximum(((self.coefficients - alone) * moments).sum(axis=2), 0)
        variance = np.maximum(self.covariance.diagonal(axis1=1, axis2=2), _NEGLIGIBLE)
        noise = variance * self.rows / (self.rows - self.kept.sum(axis=2))
        tested = (self.kept & ~own).sum(axis=2)
        return np.where(tested > 0, chdtrc(np.maximum(tested, 1), gain / noise), 1.0)


def _solve_within(gram: Floats, moments: Floats, kept: Bools) -> Floats:
    """Least squares on each subset of regressors at once: a dropped one's equation becomes `coefficient = 0`."""
    systems = np.where(kept[..., :, None] & kept[..., None, :], gram, np.eye(len(gram)))
    return np.asarray(np.linalg.solve(systems, moments[..., None])[..., 0], np.float64)
