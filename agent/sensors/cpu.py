"""Owner load from the system-wide CPU counters, which also hold the processes that have exited."""

from collections.abc import Callable
from typing import Any, NamedTuple

import psutil

# Linux counts guest time inside `user` and `nice` too, and Windows counts interrupts inside `system`.
_COUNTED_TWICE = ("guest", "guest_nice", "interrupt", "dpc")
_FREE = ("idle", "iowait")


class GuestUse(NamedTuple):
    """Cores that guest work kept busy: surely at normal priority, and at a priority that is not known."""

    plain_cores: float = 0.0
    maybe_niced_cores: float = 0.0


class CpuSensor:
    def __init__(self, cpu_times: Callable[[], Any] = psutil.cpu_times, cpu_count: int | None = None) -> None:
        self._cpu_times = cpu_times
        self._cpu_count = cpu_count or psutil.cpu_count() or 1
        self._baseline: dict[str, float] | None = None

    def owner_percent(self, guests: GuestUse) -> float | None:
        """Since the previous call; None on the first, and when a counter fell."""
        before = self._baseline
        self._baseline = None
        self._baseline = {name: s for name, s in self._cpu_times()._asdict().items() if name not in _COUNTED_TWICE}
        if before is None:
            return None
        spent = {name: seconds - before[name] for name, seconds in self._baseline.items()}
        # Linux moves time between idle and iowait, so only their sum must not fall.
        spent["free"] = sum(spent.pop(name, 0.0) for name in _FREE)
        total_s = sum(spent.values())
        if total_s <= 0 or min(spent.values()) < -1e-6:
            return None
        niced = spent.get("nice", 0.0) / total_s
        # Niced guest work must not be taken off twice, or it would hide the owner.
        volunteered = guests.plain_cores / self._cpu_count + max(niced, guests.maybe_niced_cores / self._cpu_count)
        return min(max(100 * (1 - spent["free"] / total_s - volunteered), 0.0), 100.0)
