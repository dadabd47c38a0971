"""Subtractive clustering with an ANFIS for each cluster (Bey, Benhammadi and Sebbak 2013).

The last four loads make a situation: the newest, and the three changes that led to it. Situations are clustered,
each cluster trains its own ANFIS for each horizon, and the nearest centre picks the one that answers.
"""

import numpy as np

from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.ar16 import TOO_LITTLE_LOAD
from idlecast.models.load.base import Estimate, LoadModel, lagged, observed, training_slots
from idlecast.models.load.subtractive import cluster_centres, nearest
from idlecast.models.load.sugeno import Sugeno, train

INPUTS = 4
RADIUS = 0.3
FEWEST_SAMPLES = 120
MOST_CLUSTERS = 4
_CLUSTERED_POINTS = 400
_LEAST_RANGE = 1.0  # percent


def _situations(inputs: Floats) -> Floats:
    return np.column_stack((inputs[:, 0], inputs[:, :-1] - inputs[:, 1:]))


def _centres(situations: Floats) -> Floats:
    """The densest centres, less those that are nearest to too few samples to train on."""
    centres = cluster_centres(situations[:: -(-len(situations) // _CLUSTERED_POINTS)], RADIUS)[:MOST_CLUSTERS]
    sizes = np.bincount(nearest(situations, centres), minlength=len(centres))
    return centres.compress(sizes >= min(FEWEST_SAMPLES, sizes.max()), axis=0)


class ANFIS(LoadModel):
    def learn(self, load: Load) -> Params:
        slots = training_slots(load, 0)
        if len(slots) < FEWEST_SAMPLES:
            return {"fallback": TOO_LITTLE_LOAD}
        low = float(np.nanmin(load.percent))
        extent = max(float(np.nanmax(load.percent)) - low, _LEAST_RANGE)
        inputs = (lagged(load, slots, INPUTS) - low) / extent
        centres = _centres(_situations(inputs))
        cluster = nearest(_situations(inputs), centres)

        def system(number: int, step: int) -> list[object] | str:
            """It predicts the change from the last value, which stands if the cluster has too few targets."""
            changes = (observed(load, slots + step) - low) / extent - inputs[:, 0]
            rows = (cluster == number) & np.isfinite(changes)
            if np.count_nonzero(rows) < FEWEST_SAMPLES // 2:
                return TOO_LITTLE_LOAD
            return [part.round(6).tolist() for part in train(inputs[rows].T.copy(), changes[rows], slots[rows], step)]

        systems = [[system(number, step) for step in self.steps] for number in range(len(centres))]
        return {"low": low, "extent": extent, "centres": centres.tolist(), "systems": systems}

    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        recent = lagged(load, slots, INPUTS)
        percent = np.repeat(recent[:, :1], len(self.steps), axis=1)
        if "fallback" in params:
            return Estimate(percent)
        # Beyond the range that it was trained on, a system gives the change that it gives at the edge.
        inputs = np.clip((recent - params["low"]) / params["extent"], 0, 1)
        cluster = nearest(_situations(inputs), np.array(params["centres"]))
        for number in set(cluster.tolist()):
            rows = cluster == number
            for column, system in enumerate(params["systems"][number]):
                if not isinstance(system, str):
                    percent[rows, column] += params["extent"] * Sugeno(*map(np.array, system))(inputs[rows].T)
        return Estimate(percent)
