"""What the sensors need to know of a process, and a reader for systems that have no `/proc`."""

from contextlib import suppress
from typing import NamedTuple

import psutil


class ProcessInfo(NamedTuple):
    """A process or one of its threads. The `reaped` times are those of the ended children that it has waited for."""

    pid: int
    parent_pid: int
    name: str
    started: float
    user_s: float
    system_s: float
    reaped_user_s: float = 0.0
    reaped_system_s: float = 0.0
    thread_count: int = 1
    is_niced: bool = False
    """Whether the system-wide counters hold its user time apart, as `nice`."""
    is_sched_idle: bool = False
    has_ended: bool = False


class ProcessReader:
    """Through psutil. A process that is gone, or hidden from us, gives None or nothing."""

    def pids(self) -> set[int]:
        return set(psutil.pids())

    def read(self, pid: int) -> ProcessInfo | None:
        try:
            process = psutil.Process(pid)
            user_s = 0.0
            system_s = 0.0
            with suppress(psutil.AccessDenied):  # its name is still of use
                user_s, system_s = process.cpu_times()[:2]
            return ProcessInfo(pid, process.ppid(), process.name(), process.create_time(), user_s, system_s)
        except psutil.Error:
            return None

    def threads(self, pid: int) -> list[ProcessInfo]:
        return []

    def full_name(self, process: ProcessInfo) -> str:
        return process.name

    def paths(self, process: ProcessInfo) -> list[str]:
        with suppress(psutil.Error):
            return [psutil.Process(process.pid).exe()]
        return []

    def user(self, pid: int) -> str | None:
        with suppress(psutil.Error):
            return psutil.Process(pid).username()
        return None

    def hides_other_users(self) -> bool:
        return False
