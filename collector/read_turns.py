"""Keeps a stream of queries from starving ingest.

A query of a large fleet holds the view's lock for a tenth of a second, and ingest takes it for one message at a time.
With queries back to back, ingest would get through only a few messages between them. Turns are given in the
order of asking, as a plain lock would go straight back to a batch that works in many short turns.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_POLL_S = 0.001


class ReadTurns:
    def __init__(self, has_backlog: Callable[[], bool]) -> None:
        self._has_backlog = has_backlog
        self._queue: deque[object] = deque()
        self._moved_up = threading.Condition()
        self._ingest_first_until = 0.0

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Waits for ingest to catch up, but no longer than the last query took: a flood must not starve queries."""
        with self._at_the_front():
            while time.monotonic() < self._ingest_first_until and self._has_backlog():
                time.sleep(_POLL_S)
            began_at = time.monotonic()
            try:
                yield
            finally:
                ended_at = time.monotonic()
                self._ingest_first_until = ended_at + (ended_at - began_at)

    @contextmanager
    def _at_the_front(self) -> Iterator[None]:
        ticket = object()
        with self._moved_up:
            self._queue.append(ticket)
            self._moved_up.wait_for(lambda: self._queue[0] is ticket)
        try:
            yield
        finally:
            with self._moved_up:
                self._queue.popleft()
                self._moved_up.notify_all()
