"""Decides which stored records to send next. Only the collector's `ack` counts as delivery.

One batch is in flight at a time. The sender stores nothing of what was acknowledged: after each connect it sends
an empty batch, and the answer says where to go on, whatever has become of either database since.
"""

import random
import secrets
from collections.abc import Sequence
from typing import Protocol

from idlecast.protocol.messages import MAX_RECORDS, Ack, HistoryBatch, Hour, Run, Spell

FIRST_RESEND_S = 4.0
LAST_RESEND_S = 300.0
ASK_EVERY_S = 3600.0


class Records(Protocol):
    """Numbered without holes, from the oldest to the last. `offered` is the highest ever sent in this stream."""

    def stream(self) -> str: ...
    def new_stream(self) -> str: ...
    def offer(self, number: int) -> None: ...
    def offered(self) -> int: ...
    def oldest_number(self) -> int: ...
    def last_number(self) -> int: ...
    def records(self, first: int, count: int) -> tuple[Spell | Hour, ...]: ...


class InMemoryRecords:
    """Records in memory, of which the first `released` may be sent."""

    def __init__(self, records: Sequence[Spell | Hour] = ()) -> None:
        self.released = 0
        self._records = records
        self.new_stream()

    def stream(self) -> str:
        return self._stream

    def new_stream(self) -> str:
        self._stream = secrets.token_hex(8)
        return self._stream

    def offer(self, number: int) -> None:
        pass

    def offered(self) -> int:
        return self.released

    def oldest_number(self) -> int:
        return 1

    def last_number(self) -> int:
        return self.released

    def records(self, first: int, count: int) -> tuple[Spell | Hour, ...]:
        return tuple(self._records[first - 1 : min(first - 1 + count, self.released)])


class Outbox:
    def __init__(self, host: str) -> None:
        self.unanswered_since_s: float | None = None
        self._host = host
        self._acked: int | None = None
        self._stream = ""
        self._in_flight: HistoryBatch | None = None
        self._sent_s = 0.0
        self._due_s = 0.0
        self._resend_s = FIRST_RESEND_S

    def restart(self) -> None:
        self._acked = None
        self._in_flight = None
        self._resend_s = FIRST_RESEND_S

    def waiting(self, store: Records) -> int | None:
        """How many records the collector lacks; None until it has said."""
        return None if self._acked is None else max(store.last_number() - self._acked, 0)

    def next_batch(self, store: Records, run: Run, now_s: float) -> HistoryBatch | None:
        if self._in_flight and now_s < self._due_s:
            return None
        stream = store.stream()
        oldest = store.oldest_number()
        last = store.last_number()
        if stream != self._stream:
            self._stream = stream
            self._acked = None
        if self._acked == last and not self._in_flight and now_s < self._sent_s + ASK_EVERY_S:
            return None
        first = last + 1 if self._acked is None else max(self._acked + 1, oldest)
        records = store.records(first, MAX_RECORDS) if first <= last else ()
        store.offer(first + len(records) - 1 if records else oldest - 1)
        echo = secrets.randbits(48)
        self._in_flight = HistoryBatch(
            host=self._host, run=run, stream=stream, oldest=oldest, first=first, records=records, echo=echo
        )
        self._sent_s = now_s
        self._due_s = now_s + self._resend_s * random.uniform(0.75, 1.25)
        self._resend_s = min(2 * self._resend_s, LAST_RESEND_S)
        if self.unanswered_since_s is None:
            self.unanswered_since_s = now_s
        return self._in_flight

    def handle_ack(self, ack: Ack, store: Records, now_s: float) -> float | None:
        """The round trip in seconds, if `ack` answers the batch in flight."""
        batch = self._in_flight
        if ack.stream is None:
            self.restart()
        if batch is None or (ack.stream, ack.echo) != (batch.stream, batch.echo):
            return None
        self.unanswered_since_s = None
        self._acked = ack.upto
        if ack.upto > store.offered():
            # This database went back in time, so its next numbers would pass for records already collected.
            store.new_stream()
        refused = ack.clone or (bool(batch.records) and ack.upto == batch.first - 1)
        if not refused:  # else wait for the resend, not to spin
            self._in_flight = None
            self._resend_s = FIRST_RESEND_S
        return now_s - self._sent_s
