"""Named inputs of a regression."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.history import Floats


class FeatureList:
    """Features in the order of their stored weights, each with its prior weight.

    A regression learns corrections to the prior weights, so those alone make a new host's forecast.
    To add, remove, reorder or redefine a feature, raise its model's `version` too.
    """

    def __init__(self, prior_weights: Mapping[str, float]) -> None:
        self.names = tuple(prior_weights)
        self.prior_weights = np.array(list(prior_weights.values()), np.float64)

    def __len__(self) -> int:
        return len(self.names)

    def stack(self, values: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> Floats:
        """Each feature's values, broadcast to `shape`, along a new first axis."""
        if mismatched := values.keys() ^ set(self.names):
            raise ValueError(f"these features are listed or computed, but not both: {sorted(mismatched)}")
        design = np.empty((len(self), *shape))
        for row, name in enumerate(self.names):
            design[row] = values[name]
        return design

    def prior_sum(self, design: Floats) -> Floats:
        """What the prior weights make of stacked features."""
        total: Floats = self.prior_weights @ design.reshape(len(self), -1)
        return total.reshape(design.shape[1:])
