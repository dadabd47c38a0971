"""An endless queue that holds equal hours of each length of job, and the account of what became of them."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from idlecast.models.history import HOUR, WEEK

_MOST_LEAD_S = 4 * WEEK
_SHARE_OF_TIME_LEFT = 1 / 8


class QueueOutcome(NamedTuple):
    """A job uses one core and has no checkpoint, so an eviction wastes all that it had done."""

    finished_cpu_hours: float
    wasted_cpu_hours: float
    evictions: int


class JobQueue:
    """A length is known by its place in `lengths_s`, which ascend.

    A policy may run one length ahead of the one furthest behind by four weeks of the whole fleet's time, so that it can
    do long jobs by night and in holidays. That lead shrinks toward `end_s`, and what is left of it does not count.
    """

    def __init__(self, lengths_s: Sequence[int], hosts: int, end_s: int) -> None:
        self.lengths_s = lengths_s
        self._hosts = hosts
        self._end_s = end_s
        self._taken_s = [0] * len(lengths_s)
        """The work of each length that is finished or running."""
        self._returning: list[tuple[int, int]] = []
        """When each doomed job comes back, and its length. Until then it counts as running."""
        self._most_taken_s = 0.0
        self._wasted_s = 0
        self._evictions = 0

    def advance(self, now_s: int) -> None:
        while self._returning and self._returning[0][0] <= now_s:
            _, length = heapq.heappop(self._returning)
            self._taken_s[length] -= self.lengths_s[length]
        lead_s = self._hosts * min(_MOST_LEAD_S, (self._end_s - now_s) * _SHARE_OF_TIME_LEFT)
        self._most_taken_s = min(self._taken_s) + lead_s

    def furthest_behind(self) -> int:
        return self._taken_s.index(min(self._taken_s))

    def waiting(self, length: int) -> int:
        """How many jobs of this length may start now."""
        return max(int((self._most_taken_s - self._taken_s[length]) // self.lengths_s[length]) + 1, 0)

    def start(self, length: int, now_s: int, idle_until_s: int, censored: bool) -> int:
        """When the job leaves its host. One that runs past the end of observation is neither finished nor wasted."""
        self._taken_s[length] += self.lengths_s[length]
        done_s = now_s + self.lengths_s[length]
        if done_s <= idle_until_s:
            return done_s
        heapq.heappush(self._returning, (idle_until_s, length))
        if not censored:
            self._wasted_s += idle_until_s - now_s
            self._evictions += 1
        return idle_until_s

    def outcome(self) -> QueueOutcome:
        self.advance(self._end_s)
        in_equal_shares_s = min(self._taken_s) * len(self.lengths_s)
        return QueueOutcome(in_equal_shares_s / HOUR, round(self._wasted_s / HOUR, 3), self._evictions)
