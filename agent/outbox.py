"""Decides which stored records to send next. Only the collector's `ack` counts as delivery.

One batch is in flight at a time. The agent stores nothing of what was acknowledged: after each connect it sends
an empty batch, and the answer says where to go on, whatever has become of either database since.
"""

import random
import secrets

from idlecast.agent.store import Store
from idlecast.protocol.messages import MAX_RECORDS, Ack, HistoryBatch, Run

FIRST_RESEND_S, LAST_RESEND_S = 4.0, 300.0
ASK_EVERY_S = 3600.0
_UNSHARED_STREAM = "unshared"


class Outbox:
    def __init__(self, host: str, share_history: bool) -> None:
        self.unanswered_since_s: float | None = None
        self._host, self._share = host, share_history
        self._acked: int | None = None
        self._stream = ""
        self._in_flight: HistoryBatch | None = None
        self._sent_s = self._due_s = 0.0
        self._resend_s = FIRST_RESEND_S

    def start_over(self) -> None:
        self._acked, self._in_flight, self._resend_s = None, None, FIRST_RESEND_S

    def waiting(self, store: Store) -> int | None:
        """How many records the collector lacks; None until it has said."""
        return None if self._acked is None else max(self._span(store)[2] - self._acked, 0)

    def _span(self, store: Store) -> tuple[str, int, int]:
        if not self._share:
            return _UNSHARED_STREAM, 1, 0
        return store.stream(), store.oldest_number(), store.last_number()

    def next_batch(self, store: Store, run: Run, now_s: float) -> HistoryBatch | None:
        if self._in_flight and now_s < self._due_s:
            return None
        stream, oldest, last = self._span(store)
        if stream != self._stream:
            self._stream, self._acked = stream, None
        if self._acked == last and not self._in_flight and now_s < self._sent_s + ASK_EVERY_S:
            return None
        first = last + 1 if self._acked is None else max(self._acked + 1, oldest)
        records = store.records(first, MAX_RECORDS) if first <= last else ()
        echo = secrets.randbits(48)
        self._in_flight = HistoryBatch(
            host=self._host, run=run, stream=stream, oldest=oldest, first=first, records=records, echo=echo
        )
        self._sent_s, self._due_s = now_s, now_s + self._resend_s * random.uniform(0.75, 1.25)
        self._resend_s = min(2 * self._resend_s, LAST_RESEND_S)
        if self.unanswered_since_s is None:
            self.unanswered_since_s = now_s
        return self._in_flight

    def take(self, ack: Ack, store: Store, now_s: float) -> float | None:
        """The round trip in seconds, if `ack` answers the batch in flight."""
        batch = self._in_flight
        if ack.stream is None:
            self.start_over()
        if batch is None or (ack.stream, ack.echo) != (batch.stream, batch.echo):
            return None
        self.unanswered_since_s, self._acked = None, ack.upto
        if self._share and ack.upto > store.last_number():
            # This database went back in time, so its next numbers would pass for records already collected.
            store.new_stream()
        refused = ack.clone or (bool(batch.records) and ack.upto == batch.first - 1)
        if not refused:  # else wait for the resend, not to spin
            self._in_flight, self._resend_s = None, FIRST_RESEND_S
        return now_s - self._sent_s
