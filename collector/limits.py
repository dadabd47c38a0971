"""The rate limit, and the count of what was refused."""

import logging
import math
from typing import Literal, get_args

from idlecast.protocol.messages import Fault

log = logging.getLogger(__name__)

Refusal = Literal[Fault, "topic", "too_frequent", "too_many_hosts", "clone"]
REFUSALS: tuple[Refusal, ...] = get_args(Refusal)
_LOGGED_EVERY_S = 60
_FEW_HOSTS = 1000


class RateLimit:
    """A token bucket for each host, kept as the one time at which it is full again."""

    def __init__(self, per_minute: int, burst: int) -> None:
        self._cost_s = 60 / per_minute
        self._depth_s = burst * self._cost_s
        self._full_at: dict[str, float] = {}
        self._prune_above = _FEW_HOSTS

    def allows(self, host: str, monotonic_s: float) -> bool:
        refill_s = max(self._full_at.get(host, 0) - monotonic_s, 0) + self._cost_s
        if refill_s > self._depth_s + self._cost_s / 1000:
            return False
        self._full_at[host] = monotonic_s + refill_s
        if len(self._full_at) > self._prune_above:  # a full bucket needs no entry
            self._full_at = {host: full_at for host, full_at in self._full_at.items() if full_at > monotonic_s}
            self._prune_above = 2 * len(self._full_at) + _FEW_HOSTS
        return True


class Refusals:
    """Counts every refusal, but logs each reason at most once a minute."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(REFUSALS, 0)
        self._logged_at: dict[Refusal, float] = {}

    def add(self, reason: Refusal, topic: str, detail: str, monotonic_s: float) -> None:
        self.counts[reason] += 1
        if monotonic_s - self._logged_at.get(reason, -math.inf) >= _LOGGED_EVERY_S:
            self._logged_at[reason] = monotonic_s
            text = f"{topic[:160]}: {detail}".encode("unicode_escape").decode()
            log.warning("refused a message on %s (%s, %d so far)", text, reason, self.counts[reason])
