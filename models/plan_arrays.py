"""A plans model's columns, rounded as they are published. The agent sends them, and replay scores them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idlecast.models.contract import DEADLINES_S, Columns
from idlecast.models.forecast import Plans
from idlecast.models.history import HOUR, MINUTE, Ints
from idlecast.models.packing import chance_bytes, pack_minutes

_DEADLINES_MINUTES = np.array(DEADLINES_S)[:, None] // MINUTE


class PlanArrays(NamedTuple):
    """The fields of `Plans`, each with a row for every origin."""

    idle_minutes: NDArray[np.uint16]
    hour_began_s: Ints
    idle_chances: NDArray[np.uint8]
    break_chances: NDArray[np.uint8]

    def of_origin(self, row: int) -> Plans:
        return Plans(
            idle_minutes=pack_minutes(self.idle_minutes[row]),
            hour_began_s=int(self.hour_began_s[row]),
            idle_chances=self.idle_chances[row].tobytes(),
            break_chances=self.break_chances[row].tobytes(),
        )


def published_plans(columns: Columns, local_origins_s: Ints) -> PlanArrays:
    idle_minutes = np.rint(columns["idle_share"] * _DEADLINES_MINUTES).astype(np.uint16)
    for deadline in range(1, len(DEADLINES_S)):  # two equal times may have been rounded apart
        np.maximum(idle_minutes[:, deadline], idle_minutes[:, deadline - 1], out=idle_minutes[:, deadline])
    return PlanArrays(
        idle_minutes=idle_minutes,
        hour_began_s=local_origins_s % HOUR,
        idle_chances=chance_bytes(columns["idle_chance"]),
        break_chances=chance_bytes(columns["break_chance"]),
    )
