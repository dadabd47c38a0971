"""How many cores this process may really use, and whose load the CPU counters show."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def cgroups_of(root: Path, pid: str = "self") -> dict[str, PurePosixPath]:
    """A process's cgroup for each controller, relative to the top. The unified hierarchy's key is empty."""
    lines = (line.split(":", 2) for line in _text(root / "proc" / pid / "cgroup").splitlines())
    return {name: PurePosixPath(path.strip("/")) for _, names, path in lines for name in names.split(",")}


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
        old_style = [_text(top / "cpu" / group / f"cpu.cfs_{part}_us") for part in ("quota", "period")]
        with suppress(ValueError):  # "max", or no such file
            quota_us, period_us = map(int, _text(top / group / "cpu.max").split() or old_style)
            if quota_us > 0:
                cores = min(cores, quota_us / period_us)
    return max(round(cores, 2), 0.01)


def measured_scope(root: Path = Path("/")) -> str:
    if any(line.startswith("lxcfs /proc/stat ") for line in _text(root / "proc/self/mounts").splitlines()):
        return "this container only"
    if any((root / marker).exists() for marker in (".dockerenv", "run/.containerenv", "run/systemd/container")):
        return "the whole host, seen from a container"
    return "the whole machine"
