"""The rate limit, the guard against floods, and the count of what was refused."""

import logging
import math
from collections.abc import Callable
from typing import Literal, get_args

from idlecast.collector.settings import CollectorSettings
from idlecast.protocol.messages import MAX_BYTES, Fault
from idlecast.protocol.topics import FORECAST, HISTORY, STATUS, is_replayed, parse_topic

log = logging.getLogger(__name__)

Refusal = Literal[Fault, "topic", "too_frequent", "too_many_hosts", "clone"]
REFUSALS: tuple[Refusal, ...] = get_args(Refusal)
_LOGGED_EVERY_S = 60
_FEW_HOSTS = 1000
_LEAST_COUNTED_BYTES = 4096


class RateLimit:
    """A token bucket for each host, kept as the one time at which it is full again."""

    def __init__(self, per_minute: int, burst: int) -> None:
        self._cost_s = 60 / per_minute
        self._depth_s = burst * self._cost_s
        self._full_at: dict[str, float] = {}
        self._prune_above = _FEW_HOSTS

    def allows(self, host: str, monotonic_s: float, messages: float = 1) -> bool:
        refill_s = max(self._full_at.get(host, 0) - monotonic_s, 0) + messages * self._cost_s
        if refill_s > self._depth_s + self._cost_s / 1000:
            return False
        self._full_at[host] = monotonic_s + refill_s
        if len(self._full_at) > self._prune_above:  # a full bucket needs no entry
            self._full_at = {host: full_at for host, full_at in self._full_at.items() if full_at > monotonic_s}
            self._prune_above = 2 * len(self._full_at) + _FEW_HOSTS
        return True


class FloodGuard:
    """Has the broker shut out a host that sends more bytes than the rate limit would allow in the largest messages.

    Refusing its messages is not enough: the broker would still store them, and other hosts' would wait behind them.
    `suspend` returns whether that is news.
    """

    def __init__(self, settings: CollectorSettings, suspend: Callable[[str], bool]) -> None:
        self._limit = RateLimit(settings.messages_per_minute, settings.message_burst)
        self._suspend = suspend

    def count(self, topic_text: str, payload_bytes: int, monotonic_s: float) -> None:
        topic = parse_topic(topic_text)
        if topic is None or topic.leaf not in (STATUS, FORECAST, HISTORY) or is_replayed(topic.fleet):
            return
        share_of_largest = max(payload_bytes, _LEAST_COUNTED_BYTES) / MAX_BYTES
        if not self._limit.allows(topic.host, monotonic_s, share_of_largest) and self._suspend(topic.host):
            log.warning("host %s floods the broker; its login is suspended. Check that host, or revoke it", topic.host)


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
