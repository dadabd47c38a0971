"""The one rule that says whether an awake host is idle. The agent and the trace readers share it."""

from dataclasses import dataclass
from typing import Self

_MIN_CALM_S = 1e-3  # so that a busy sample counts even if no calm is asked for


@dataclass(frozen=True)
class IdleRule:
    """Busy as soon as owner load exceeds `busy_above_percent`.

    Idle again once load has stayed at or below `idle_below_percent` for `calm_s`. The gap between the
    two levels and the wait keep a load that hovers at the limit from chopping spells to bits.
    """

    busy_above_percent: float = 25.0
    idle_below_percent: float = 20.0
    calm_s: float = 20.0

    @classmethod
    def above(cls, busy_percent: float) -> Self:
        """The default rule with both of its levels moved in proportion."""
        return cls(busy_percent, busy_percent * cls.idle_below_percent / cls.busy_above_percent)

    def step(self, calm_needed_s: float, load_percent: float, elapsed_s: float) -> float:
        """The calm still needed after a sample that covers `elapsed_s`. The host is idle when that is 0."""
        limit = self.idle_below_percent if calm_needed_s > 0 else self.busy_above_percent
        if load_percent > limit:
            return max(self.calm_s, _MIN_CALM_S)
        return max(calm_needed_s - elapsed_s, 0.0)
