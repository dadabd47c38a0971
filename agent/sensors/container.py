"""How many cores this process may really use, and whose load the CPU counters show."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from idlecast.agent.sensors.linux.cgroups import cgroups_of
from idlecast.agent.sensors.linux.files import read_text


def usable_cores(root: Path = Path("/"), affinity: int | None = None) -> float:
    """The least of the CPU affinity and the quotas of our cgroup and those above it."""
    if affinity is None:
        process = psutil.Process()
        affinity = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    cores = float(affinity or 1)
    groups = cgroups_of(root)
    top = root / "sys/fs/cgroup"
    own = groups.get("cpu") or groups.get("") or PurePosixPath()
    for group in (own, *own.parents):
        old_style = [read_text(f"{top}/cpu/{group}/cpu.cfs_{part}_us") for part in ("quota", "period")]
        with suppress(ValueError):  # "max", or no such file
            quota_us, period_us = map(int, read_text(f"{top}/{group}/cpu.max").split() or old_style)
            if quota_us > 0:
                cores = min(cores, quota_us / period_us)
    return max(round(cores, 2), 0.01)


def measured_scope(root: Path = Path("/")) -> str:
    if any(line.startswith("lxcfs /proc/stat ") for line in read_text(f"{root}/proc/self/mounts").splitlines()):
        return "this container only"
    if any((root / marker).exists() for marker in (".dockerenv", "run/.containerenv", "run/systemd/container")):
        return "the whole host, seen from a container"
    return "the whole machine"
