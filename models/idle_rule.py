"""The one rule that says whether load makes a host busy. The agent and the trace readers share it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

Policy = Literal["cpu", "desktop", "lab"]


class LoadTimers(NamedTuple):
    """What the rule carries from one sample to the next."""

    calm_needed_s: float = 0.0
    high_for_s: float = 0.0

    @property
    def is_busy(self) -> bool:
        return self.calm_needed_s > 0


@dataclass(frozen=True)
class IdleRule:
    """Busy once owner load has been above `busy_above_percent` for `busy_after_s`.

    Idle again once load has stayed at or below `idle_below_percent` for `calm_s`. The gap between the
    two levels and the wait keep a load that hovers at the limit from chopping spells to bits.

    A busy spell begins when the grace period ends, not when the load did. Until then the host was on offer, and
    backdating would make the state at one time depend on later samples.
    """

    busy_above_percent: float = 25.0
    idle_below_percent: float = 20.0
    calm_s: float = 20.0
    busy_after_s: float = 0.0
    busy_above_cores: float = 0.0
    """A second limit, which `on_cpus` applies. 0 is none."""

    def above(self, busy_percent: float) -> Self:
        """This rule with both of its levels moved in proportion."""
        idle_percent = busy_percent * self.idle_below_percent / self.busy_above_percent
        return replace(self, busy_above_percent=busy_percent, idle_below_percent=idle_percent)

    def on_cpus(self, cpu_count: float) -> Self:
        """This rule with the lower of its two limits as its level, on a host of that many logical CPUs."""
        cores_percent = 100 * self.busy_above_cores / cpu_count
        return self.above(cores_percent) if 0 < cores_percent < self.busy_above_percent else self

    def step(self, timers: LoadTimers, load_percent: float, elapsed_s: float) -> LoadTimers:
        """The timers after a sample that covers `elapsed_s`."""
        limit_percent = self.idle_below_percent if timers.is_busy else self.busy_above_percent
        if load_percent <= limit_percent:
            return LoadTimers(calm_needed_s=max(timers.calm_needed_s - elapsed_s, 0.0))
        high_for_s = timers.high_for_s + elapsed_s
        if timers.is_busy or high_for_s >= self.busy_after_s:
            return LoadTimers(calm_needed_s=max(self.calm_s, 1e-3))
        return LoadTimers(high_for_s=high_for_s)


POLICY_RULES: dict[Policy, IdleRule] = {
    "cpu": IdleRule(),
    "desktop": IdleRule(busy_after_s=60.0, busy_above_cores=1.5),
    "lab": IdleRule(busy_after_s=60.0),
}
