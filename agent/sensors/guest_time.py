"""Adds up the CPU time of guest processes from one sample to the next, so that each second counts once."""

import math
from collections import defaultdict

from idlecast.agent.sensors.process_reader import ProcessInfo
from idlecast.agent.sensors.processes import ProcessTable, ancestors


class GuestProcessTimer:
    def __init__(self, table: ProcessTable) -> None:
        self._table = table
        self._last: dict[int, ProcessInfo] = {}
        self._thread_user_s: dict[int, dict[int, float]] = {}

    def seconds_used(self, pids: set[int]) -> tuple[float, float]:
        """Since the last call: time that is surely outside the `nice` counter, and time that may be inside it."""
        counted_s = self._counted_of_ended_children()
        plain_s = 0.0
        maybe_niced_s = 0.0
        current = {pid: self._table.processes[pid] for pid in pids}
        for pid, now in current.items():
            before = self._baseline(now)
            user_s = max(now.user_s - before.user_s, 0.0)
            niced_s = user_s * self._niced_share(now) if user_s else 0.0
            plain_s += max(now.system_s - before.system_s, 0.0) + user_s - niced_s
            # Children that came and went between two samples show only here.
            counted_user_s, counted_system_s = counted_s[pid]
            plain_s += max(now.reaped_system_s - before.reaped_system_s - counted_system_s, 0.0)
            maybe_niced_s += niced_s + max(now.reaped_user_s - before.reaped_user_s - counted_user_s, 0.0)
        self._last = current
        self._thread_user_s = {pid: threads for pid, threads in self._thread_user_s.items() if pid in pids}
        return plain_s, maybe_niced_s

    def _baseline(self, now: ProcessInfo) -> ProcessInfo:
        last = self._last.get(now.pid)
        if last and last.started == now.started:
            return last
        earlier = self._table.previous.get(now.pid)
        if earlier and earlier.started == now.started:  # it has only now become a guest
            return earlier if now.pid in self._table.read_before else now
        return now._replace(user_s=0.0, system_s=0.0, reaped_user_s=0.0, reaped_system_s=0.0)

    def _counted_of_ended_children(self) -> dict[int, tuple[float, float]]:
        """A parent inherits the whole time of each child that ends. This is the user and system time to leave out."""
        table = self._table
        counted_s: dict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
        for pid in table.ended if self._last else ():
            survivors = (each for each in ancestors(table.previous[pid], table.previous) if each.pid not in table.ended)
            if (parent := next(survivors, None)) is None:
                continue
            user_s, system_s = counted_s[parent.pid]
            if child := self._last.get(pid):
                user_s += child.user_s + child.reaped_user_s
                system_s += child.system_s + child.reaped_system_s
                counted_s[parent.pid] = (user_s, system_s)
            else:  # the owner's, or counted with its cgroup
                counted_s[parent.pid] = (math.inf, math.inf)
        return counted_s

    def _niced_share(self, process: ProcessInfo) -> float:
        """Of its latest user time. Each thread has a priority of its own, and often only the workers are niced."""
        if process.thread_count == 1:
            return float(process.is_niced)
        before_s = self._thread_user_s.get(process.pid, {})
        threads = self._table.reader.threads(process.pid)
        self._thread_user_s[process.pid] = {thread.pid: thread.user_s for thread in threads}
        spent = [(max(thread.user_s - before_s.get(thread.pid, 0.0), 0.0), thread.is_niced) for thread in threads]
        total_s = sum(seconds for seconds, _ in spent)
        # With nothing to go by, "niced" is the answer that cannot take a second off twice.
        return sum(seconds for seconds, is_niced in spent if is_niced) / total_s if total_s else 1.0
