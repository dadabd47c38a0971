"""Weighted counts of past days, in single precision, and the rates that are estimated from them."""

import numpy as np
from numpy.typing import NDArray

from idlecast.models.history import Floats

Float32s = NDArray[np.float32]

_WEIGHT_RESOLUTION = 1024


def quantised(weights: Floats) -> Float32s:
    """Rounded so that sums in single precision, which are fast, are exact however the origins are batched."""
    return (np.rint(weights * _WEIGHT_RESOLUTION) / _WEIGHT_RESOLUTION).astype(np.float32)


def shrunk_rate(counts: Float32s, prior_rate: Float32s | float, prior_weight: float) -> Float32s:
    """The posterior mean under a beta prior. `counts` are the events and then the exposures."""
    events, exposures = counts
    rates: Float32s = (events + prior_weight * prior_rate) / (exposures + prior_weight)
    return rates
