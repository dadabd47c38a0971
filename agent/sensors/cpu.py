"""Owner load from the system-wide CPU counters, which also hold the processes that have exited."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil

from idlecast.agent.sensors.linux.procfs import TICKS_PER_S


class CpuTimes(NamedTuple):
    """Seconds of one CPU. `free` is idle and iowait together, as Linux moves time between the two."""

    user: float = 0.0
    nice: float = 0.0
    system: float = 0.0
    steal: float = 0.0
    free: float = 0.0


class GuestUse(NamedTuple):
    """Cores that guest work kept busy: surely outside the `nice` counter, and perhaps inside it."""

    plain_cores: float = 0.0
    maybe_niced_cores: float = 0.0


class CpuShares(NamedTuple):
    """Percentages of all CPUs: the owner's, and the two that were taken off to find it. They do not overlap."""

    owner_percent: float
    guest_percent: float
    niced_percent: float
    cpu_count: int


def read_cpu_times(root: Path) -> dict[str, CpuTimes]:
    """For each CPU that is online. The kernel's own total jumps when one is plugged in or out."""
    if sys.platform != "linux":
        return {
            str(number): CpuTimes(times.user, getattr(times, "nice", 0.0), times.system, free=times.idle)
            for number, times in enumerate(psutil.cpu_times(percpu=True))
        }
    cpus = {}
    with open(f"{root}/proc/stat", "rb") as lines:  # noqa: PTH123 - see linux/files.py
        for line in lines:
            if not line.startswith(b"cpu"):
                break
            name, *ticks = line.split()
            # Then come guest and guest_nice, which are inside user and nice already.
            user, nice, system, idle, iowait, irq, softirq, steal = (int(tick) / TICKS_PER_S for tick in ticks[:8])
            if name != b"cpu":
                cpus[name.decode()] = CpuTimes(user, nice, system + irq + softirq, steal, idle + iowait)
    return cpus


class CpuSensor:
    def __init__(self, read_times: Callable[[], dict[str, CpuTimes]]) -> None:
        self._read_times = read_times
        self._baseline: dict[str, CpuTimes] = {}

    def shares(self, guests: GuestUse, *, count_niced: bool = False) -> CpuShares | None:
        """Since the previous call; None on the first, and when a counter fell."""
        before = self._baseline
        self._baseline = {}  # so that no interval spans a failure
        self._baseline = self._read_times()
        cpus = [name for name in self._baseline if name in before]
        totals_before = map(sum, zip(*(before[name] for name in cpus), strict=True))
        totals_now = map(sum, zip(*(self._baseline[name] for name in cpus), strict=True))
        spent = CpuTimes(*(now - then for now, then in zip(totals_now, totals_before, strict=True)))
        total_s = sum(spent)
        if total_s <= 1e-6 or min(spent) < -1e-6:
            return None
        used = max(1 - spent.free / total_s, 0.0)
        guest = min(sum(guests) / len(cpus), used)
        # Niced guest work must not be taken off twice, or it would hide the owner.
        other_niced = max(spent.nice / total_s - guests.maybe_niced_cores / len(cpus), 0.0)
        niced = 0.0 if count_niced else min(other_niced, used - guest)
        owner_percent = min(max(100 * (used - guest - niced), 0.0), 100.0)
        return CpuShares(owner_percent, 100 * guest, 100 * niced, len(self._baseline))
