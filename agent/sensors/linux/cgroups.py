"""Finds cgroups by glob, and reads their CPU time, under cgroup v2, v1 or both at once."""

import os
import re
from collections.abc import Iterable
from fnmatch import translate
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from idlecast.agent.sensors.linux.files import list_folder, read_fields, read_text
from idlecast.agent.sensors.linux.procfs import TICKS_PER_S

UNIFIED = ""


class Cgroup(NamedTuple):
    """`controller` names the hierarchy as `/proc/PID/cgroup` does. `path` has no slash at either end."""

    controller: str
    path: str

    def contains(self, other: "Cgroup") -> bool:
        is_inside = not self.path or f"{other.path}/".startswith(f"{self.path}/")
        return self.controller == other.controller and is_inside


class CgroupTimes(NamedTuple):
    """CPU time in all, and the most of it that can be in the system's `nice` counter."""

    total_s: float = 0.0
    maybe_niced_s: float = 0.0


def cgroups_of(root: Path, pid: int | str = "self") -> dict[str, PurePosixPath]:
    """A process's cgroup for each controller, relative to the top."""
    return {group.controller: PurePosixPath(group.path) for group in memberships(root, pid)}


def memberships(root: Path, pid: int | str) -> list[Cgroup]:
    lines = (line.split(":", 2) for line in read_text(f"{root}/proc/{pid}/cgroup").splitlines())
    return [Cgroup(name, path.strip("/")) for _, names, path in lines for name in names.split(",")]


@cache
def _compiled(glob: str) -> re.Pattern[str]:
    return re.compile(f"{re.escape(glob)}$|{translate(glob)}")


class CgroupTree:
    def __init__(self, root: Path) -> None:
        top = root / "sys/fs/cgroup"
        self._folders = {UNIFIED: str(top / "unified" if (top / "unified").is_dir() else top)}
        if (top / "cpuacct").is_dir():
            self._folders["cpuacct"] = str(top / "cpuacct")
        self._listings: dict[str, list[str]] = {}

    def forget_listings(self) -> None:
        """Between calls of this, each folder is listed only once."""
        self._listings = {}

    def find(self, globs: Iterable[str]) -> list[Cgroup]:
        """From the first hierarchy that has any: a process is in one group of each, and would be counted twice."""
        for controller, top in self._folders.items():
            if paths := [path for glob in globs for path in self._expand(top, glob)]:
                return [Cgroup(controller, path) for path in paths]
        return []

    def _expand(self, top: str, glob: str) -> list[str]:
        paths = [""]
        for part in filter(None, glob.split("/")):
            matches = _compiled(part).match
            paths = [f"{path}/{name}" for path in paths for name in filter(matches, self._list(top + path))]
        return [path.lstrip("/") for path in paths if os.path.isdir(top + path)]  # noqa: PTH112 - see files.py

    def _list(self, folder: str) -> list[str]:
        if folder not in self._listings:
            self._listings[folder] = list_folder(folder)
        return self._listings[folder]

    def times(self, group: Cgroup) -> CgroupTimes | None:
        """None once the group is gone."""
        folder = f"{self._folders[group.controller]}/{group.path}"
        if group.controller == UNIFIED:
            stat = read_fields(f"{folder}/cpu.stat", " ")
            if "usage_usec" not in stat:
                return None
            # Older kernels give no niced time, but time in the kernel is never niced.
            maybe_niced_us = stat.get("nice_usec") or stat.get("user_usec") or stat["usage_usec"]
            return CgroupTimes(int(stat["usage_usec"]) / 1e6, int(maybe_niced_us) / 1e6)
        usage_ns = read_text(f"{folder}/cpuacct.usage")
        if not usage_ns:
            return None
        system_s = int(read_fields(f"{folder}/cpuacct.stat", " ").get("system", 0)) / TICKS_PER_S
        return CgroupTimes(int(usage_ns) / 1e9, int(usage_ns) / 1e9 - system_s)
