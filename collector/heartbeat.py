"""Checks the collector's path end to end: it publishes to itself, through the subscription that hosts' messages take.

The broker keeps that subscription in order. So when a heartbeat comes back, all that hosts published before it has
been read, and the view is current up to the time at which it was sent. A stalled link, a wedged broker and a backlog
all show in the same way.
"""

import secrets
import time

import msgspec

from idlecast.protocol.connection import HEARTBEATS_PER_KEEPALIVE, Connection
from idlecast.protocol.messages import VERSION
from idlecast.protocol.topics import HEARTBEAT, Topic

UNANSWERED_UNTIL_DEAF = 2 * HEARTBEATS_PER_KEEPALIVE
_HOST = "collector"


class _Beat(msgspec.Struct, frozen=True, kw_only=True):
    version: int = VERSION
    host: str = _HOST
    sender: str
    connects: int
    sent_at: float


def heartbeat_topic(fleet: str) -> str:
    return str(Topic(fleet, _HOST, HEARTBEAT))


class Heartbeat:
    """Times are by the monotonic clock."""

    def __init__(self, fleet: str, connection: Connection) -> None:
        self.topic = heartbeat_topic(fleet)
        self._connection = connection
        self._sender = secrets.token_hex(8)  # an earlier process's heartbeats may still wait in the session
        self._sent_at = float("-inf")
        self._unanswered = 0

    def is_due(self) -> bool:
        return time.monotonic() - self._sent_at >= self._connection.keepalive_s / HEARTBEATS_PER_KEEPALIVE

    def send(self) -> None:
        self._unanswered = self._unanswered + 1 if self._connection.heard_at < self._sent_at else 0
        self._sent_at = time.monotonic()
        beat = _Beat(sender=self._sender, connects=self._connection.connects, sent_at=self._sent_at)
        self._connection.publish(self.topic, msgspec.json.encode(beat))

    def sent_at(self, payload: bytes) -> float | None:
        """When a heartbeat that came back was sent; None unless that was on this connection."""
        try:
            beat = msgspec.json.decode(payload, type=_Beat)
        except (msgspec.DecodeError, RecursionError):
            return None
        is_ours = beat.sender == self._sender and beat.connects == self._connection.connects
        return beat.sent_at if is_ours else None

    def take_deafness(self) -> bool:
        """Whether nothing at all has come for two keepalives; true once for each such stretch.

        It counts heartbeats and not seconds, so that a collector which was itself frozen does not blame the broker.
        """
        is_deaf = self._unanswered >= UNANSWERED_UNTIL_DEAF
        if is_deaf:
            self._unanswered = 0
        return is_deaf
