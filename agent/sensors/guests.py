"""CPU use by the cgroups, users and process names that the volunteer has declared to be guest work."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from idlecast.agent.sensors.container import cgroups_of
from idlecast.agent.sensors.cpu import GuestUse

_SCANS_TO_JUDGE = 2  # a new process may not yet have taken its final name or user


def _cgroup_seconds(root: Path, group: PurePosixPath) -> tuple[float, float | None] | None:
    """CPU time in all and, where the kernel says, the niced part. None while the group does not exist."""
    for folder in (root, root / "unified"):
        with suppress(FileNotFoundError, KeyError):
            stat = dict(line.split() for line in (folder / group / "cpu.stat").read_text().splitlines())
            return int(stat["usage_usec"]) / 1e6, int(stat["nice_usec"]) / 1e6 if "nice_usec" in stat else None
    with suppress(FileNotFoundError):
        return int((root / "cpuacct" / group / "cpuacct.usage").read_text()) / 1e9, None
    return None


class GuestSensor:
    """A process is a guest if it or an ancestor matches. What one used just before it exited counts as the owner's."""

    def __init__(
        self,
        cgroups: Sequence[str] = (),
        users: Sequence[str] = (),
        names: Sequence[str] = (),
        root: Path = Path("/"),
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        groups = {PurePosixPath(group.removeprefix("/sys/fs/cgroup").strip("/")) for group in cgroups}
        self._groups = sorted(group for group in groups if not groups.intersection(group.parents))
        self._users = set(users)
        self._names = {name.lower().removesuffix(".exe") for name in names}
        self._root = root
        self._monotonic = monotonic
        self._read_at_s: float | None = None
        self._group_seconds: dict[PurePosixPath, tuple[float, float | None] | None] = {}
        self._scans: dict[int, int] = {}
        self._guests: dict[psutil.Process, tuple[float, float]] = {}

    def absent_cgroups(self) -> list[str]:
        return [str(group) for group in self._groups if not _cgroup_seconds(self._root / "sys/fs/cgroup", group)]

    def read(self) -> GuestUse:
        before_s = self._read_at_s
        self._read_at_s = self._monotonic()
        plain_s, maybe_niced_s = self._from_cgroups()
        if self._users or self._names:
            plain_s += self._from_processes()
        if before_s is None or self._read_at_s <= before_s:
            return GuestUse()
        return GuestUse(plain_s / (self._read_at_s - before_s), maybe_niced_s / (self._read_at_s - before_s))

    def _from_cgroups(self) -> tuple[float, float]:
        plain_s = 0.0
        maybe_niced_s = 0.0
        for group in self._groups:
            before = self._group_seconds.get(group) or (0.0, 0.0)
            now = self._group_seconds[group] = _cgroup_seconds(self._root / "sys/fs/cgroup", group)
            if now is None or now[0] < before[0]:
                continue
            if now[1] is None:
                maybe_niced_s += now[0] - before[0]
            else:
                plain_s += max(now[0] - before[0] - (now[1] - (before[1] or 0.0)), 0.0)
        return plain_s, maybe_niced_s

    def _matches(self, process: psutil.Process) -> bool:
        if self._names and process.name().lower().removesuffix(".exe") in self._names:
            return True
        return bool(self._users) and process.username() in self._users

    def _is_guest(self, process: psutil.Process) -> bool:
        for path in cgroups_of(self._root, str(process.pid)).values() if self._groups else ():
            if any(path.is_relative_to(group) for group in self._groups):
                return False  # counted with its cgroup
        return self._matches(process) or any(map(self._matches, process.parents()))

    def _from_processes(self) -> float:
        self._scans = {pid: self._scans.get(pid, 0) + 1 for pid in psutil.pids()}
        for pid, scans in self._scans.items():
            if scans <= _SCANS_TO_JUDGE:
                with suppress(psutil.Error):
                    if (process := psutil.Process(pid)) not in self._guests and self._is_guest(process):
                        user_s, system_s = (0.0, 0.0) if scans == 1 else process.cpu_times()[:2]
                        self._guests[process] = (user_s, system_s)
        used_s = 0.0
        for process, (user_s, system_s) in list(self._guests.items()):
            try:
                if not process.is_running():
                    raise psutil.NoSuchProcess(process.pid)
                times = process.cpu_times()
                # The system-wide counters already hold a niced process's user time apart.
                niced = psutil.LINUX and process.nice() > 0
                used_s += times.system - system_s + (0.0 if niced else times.user - user_s)
                self._guests[process] = (times.user, times.system)
            except psutil.Error:
                del self._guests[process]
        return used_s
