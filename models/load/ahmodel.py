"""AHModel (Yuan, Wu, Yang and Zheng 2008, table 2): HModel with its history window retuned as it runs.

For n steps ahead, at every n-th slot since the epoch, it takes the window that was least wrong on the last n + 80.
"""

import numpy as np

from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.base import observed, running_error
from idlecast.models.load.hmodel import LEAD_IN, HModel

EXTRA_TRAINING_SLOTS = 80


class AHModel(HModel):
    def lead_in(self) -> int:
        # Back to the last retuning, over its training slots, and to the origins that forecast those.
        return LEAD_IN + 3 * max(self.steps) + EXTRA_TRAINING_SLOTS

    def choose_windows(self, params: Params, step: int, middles: Floats, load: Load, span: Ints) -> Ints:
        best: Ints = running_error(middles, observed(load, span), step, step + EXTRA_TRAINING_SLOTS).argmin(axis=0)
        retuned_at: Ints = np.maximum(span // step * step - span[0], 0)
        return best[retuned_at]
