"""Tells readers of each change in a view of the fleet. It costs nothing while nobody watches."""

import math
import threading
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from idlecast.fleet.view import CONDITION_CODES, CONDITIONS, UNUSED_ROW, FleetView, HostStatus, state_and_status
from idlecast.models.history import StateName

MAX_WAITING_EVENTS = 10_000
SWEEP_EVERY_S = 0.25


@dataclass(frozen=True)
class Event:
    """`time` is by the fleet's clock. The other fields depend on the `kind`.

    `host`: a host's `state` or `status` changed. It is offered now if `on_offer`, and was before if `was_on_offer`.
    `removed`: a host left the view for good. `stale`: the view is cut off, for this `reason`. `live`: that is over.
    `missed`: the reader fell behind and lost this many events, or an unknown number; it should read all hosts afresh.
    """

    kind: Literal["host", "removed", "stale", "live", "missed"]
    time: float
    host: str | None = None
    name: str | None = None
    state: StateName | None = None
    status: HostStatus | None = None
    on_offer: bool = False
    was_on_offer: bool = False
    reason: str | None = None
    missed: int | None = None


class Watch:
    """An iterator of events from the moment that it was made. It ends when it or its source is closed."""

    def __init__(self, source: "EventSource", timeout_s: float | None) -> None:
        self.is_closed = False
        self._source = source
        self._timeout_s = math.inf if timeout_s is None else timeout_s
        self._arrived = threading.Condition()
        self._events: deque[Event] = deque(maxlen=MAX_WAITING_EVENTS)
        self._missed = 0

    def __iter__(self) -> Self:
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __next__(self) -> Event:
        left_s = self._timeout_s
        while (event := self._take(min(left_s, SWEEP_EVERY_S))) is None:
            left_s -= SWEEP_EVERY_S
            if self.is_closed or left_s <= 0:
                raise StopIteration
        return event

    def waiting(self) -> list[Event]:
        """The events that have come, without blocking."""
        return list(iter(lambda: self._take(0), None))

    def close(self) -> None:
        with self._arrived:
            self.is_closed = True
            self._arrived.notify_all()

    def _put(self, event: Event) -> None:
        with self._arrived:
            self._missed += len(self._events) == self._events.maxlen
            self._events.append(event)
            self._arrived.notify()

    def _take(self, wait_s: float) -> Event | None:
        if not self.is_closed:
            self._source.sweep()
        with self._arrived:
            self._arrived.wait_for(lambda: self._events or self.is_closed, wait_s)
            if self._missed:
                missed = self._missed
                self._missed = 0
                return Event("missed", self._events[0].time, missed=missed)
            return self._events.popleft() if self._events else None


class EventSource:
    """A view's observer. A change that a message brings is told at once, and one that time brings at the next sweep."""

    def __init__(self, view: FleetView, before_sweep: Callable[[], object] = lambda: None) -> None:
        self._before_sweep = before_sweep
        self._view = view
        self._watches: weakref.WeakSet[Watch] = weakref.WeakSet()
        self._told = np.zeros(0, np.int8)
        """Each row's condition, as the readers last heard it."""
        self._last_seen: tuple[str, int] | None = None
        self._was_stale = False
        self._swept_at = -math.inf
        self._is_closed = False

    def watch(self, timeout_s: float | None = None) -> Watch:
        """With `timeout_s`, the iterator also ends after that long with no event."""
        view = self._view
        watch = Watch(self, timeout_s)
        with view.lock:
            if view.observer is None:
                self._told = view.conditions(view.now_s())
            self._swept_at = -math.inf
            self.sweep()  # so that the new reader hears nothing of what came before it
            if stale := view.staleness():
                watch._put(Event("stale", view.now_s(), reason=stale.reason))
            self._watches.add(watch)
            view.observer = self
            if self._is_closed:
                watch.close()
        return watch

    def readers(self) -> int:
        with self._view.lock:
            return sum(not watch.is_closed for watch in self._watches)

    def close(self) -> None:
        with self._view.lock:
            self._is_closed = True
            for watch in self._watches:
                watch.close()

    def look_at(self, host: str) -> None:
        view = self._view
        if (row := view.rows.get(host)) is not None:
            self._last_seen = host, row
            self._tell_condition(row, int(view.conditions(view.now_s(), slice(row, row + 1))[0]))
        elif self._last_seen and self._last_seen[0] == host:
            row = self._last_seen[1]
            self._last_seen = None
            self._tell(Event("removed", view.now_s(), host, was_on_offer=self._was_on_offer(row)))
            self._told[row] = UNUSED_ROW

    def saw_interruption(self, host: str) -> None:
        row = self._view.rows[host]
        if self._was_on_offer(row):
            self._tell_condition(row, CONDITION_CODES["unknown"])

    def sweep(self) -> None:
        view = self._view
        if 0 <= view.clock() - self._swept_at < SWEEP_EVERY_S:
            return
        with view.lock:
            self._swept_at = view.clock()
            self._before_sweep()
            stale = view.staleness()
            if (stale is not None) != self._was_stale:
                self._was_stale = stale is not None
                self._tell(Event("stale", view.now_s(), reason=stale.reason) if stale else Event("live", view.now_s()))
            conditions = view.conditions(view.now_s())
            self._make_room(len(conditions))
            for row in np.flatnonzero(conditions != self._told[: len(conditions)]).tolist():
                self._tell_condition(row, int(conditions[row]))

    def _make_room(self, rows: int) -> None:
        if rows > len(self._told):
            self._told = np.pad(self._told, (0, 2 * rows - len(self._told)), constant_values=UNUSED_ROW)

    def _was_on_offer(self, row: int) -> bool:
        return row < len(self._told) and bool(self._told[row] == CONDITION_CODES["idle"])

    def _tell_condition(self, row: int, code: int) -> None:
        self._make_room(row + 1)
        if code == self._told[row] or code == UNUSED_ROW:
            return
        view = self._view
        state, status = state_and_status(CONDITIONS[code])
        name = view.standings.names[view.standing_rows[row]]
        event = Event(
            "host", view.now_s(), view.hosts[row], name, state, status, state == "idle", self._was_on_offer(row)
        )
        self._told[row] = code
        self._tell(event)

    def _tell(self, event: Event) -> None:
        open_watches = [watch for watch in self._watches if not watch.is_closed]
        for watch in open_watches:
            watch._put(event)
        if not open_watches:
            self._view.observer = None
