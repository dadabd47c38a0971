"""HModel's two filters. Both are causal: a smoothed value depends on no later one."""

import math

import numpy as np

from idlecast.models.history import Floats
from idlecast.models.load.base import exponential_weights, filtered

KALMAN_MEMORY = 64
SMOOTHING_SPAN = 51
SMOOTHING_DEGREE = 4
_MIN_GAIN = 0.1  # what KALMAN_MEMORY can represent


def kalman_gain(percent: Floats) -> float:
    """The steady gain for a random walk (variance Q a step) that is measured with noise (variance R).

    Successive changes have variance Q + 2R and covariance -R. With R = 0, as in Yuan's experiments, the gain is 1.
    """
    changes = np.diff(percent)
    pairs = np.isfinite(changes[1:] * changes[:-1])
    later = changes[1:][pairs]
    earlier = changes[:-1][pairs]
    noise_variance = -float(later @ earlier)
    if noise_variance <= 0:
        return 1.0
    walk_variance = max(float(later @ later) - 2 * noise_variance, 0)
    prior_variance = (walk_variance + math.sqrt(walk_variance**2 + 4 * walk_variance * noise_variance)) / 2
    return max(prior_variance / (prior_variance + noise_variance), _MIN_GAIN)


def kalman(values: Floats, gain: float) -> Floats:
    return filtered(values, exponential_weights(gain, KALMAN_MEMORY))


def _endpoint_weights() -> Floats:
    """The projection onto polynomials, read at the newest point. Gram-Schmidt keeps LAPACK out of the agent."""
    ages = np.linspace(-1, 1, SMOOTHING_SPAN)
    basis = np.zeros((SMOOTHING_DEGREE + 1, SMOOTHING_SPAN))
    for degree in range(SMOOTHING_DEGREE + 1):
        orthogonal = ages**degree - basis @ ages**degree @ basis
        basis[degree] = orthogonal / math.sqrt(orthogonal @ orthogonal)
    return basis[:, 0] @ basis


_SAVITZKY_GOLAY = _endpoint_weights()


def savitzky_golay(values: Floats) -> Floats:
    """Each value replaced by the end of the quartic that fits it and the 50 before it."""
    return filtered(values, _SAVITZKY_GOLAY)
