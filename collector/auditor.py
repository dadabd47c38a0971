"""Runs the audit in a collector: tells it what time it is and when it is blind, and stores what it finds."""

import time
from contextlib import suppress
from random import Random

import msgspec

from idlecast.collector.audit_backfill import audit_stored_promises
from idlecast.collector.standing_publisher import StandingPublisher
from idlecast.collector.storage.store import AuditRow
from idlecast.collector.storage.writer import Writer
from idlecast.fleet.audit import Audit, differs_enough, pack, unpack
from idlecast.fleet.view import FleetView
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import HOUR
from idlecast.protocol.standing import HorizonRecord
from idlecast.runtime.errors import Failure

SMALL_CHANGES_PUBLISHED_EVERY_S = 6 * HOUR
_OVERDUE_SOUGHT_EVERY_S = 2
_HOSTS_A_TICK = 500
_BACKFILL_A_TICK_S = 0.05
RECORD_DECODER = msgspec.json.Decoder(tuple[HorizonRecord, ...])


class Auditor:
    """Its state is guarded by the view's lock, which `tick` takes by itself."""

    def __init__(self, view: FleetView, writer: Writer, standings: StandingPublisher) -> None:
        self.audit = Audit(Random())
        self._view = view
        self._writer = writer
        self._standings = standings
        self._published_at: dict[str, float] = {}
        self._started_at = view.now_s()
        self._overdue: list[str] = []
        self._overdue_sought_at = -float("inf")
        self._unaudited: list[str] = []
        self._watched_hours: set[int] | None = None
        self._watched_until_s = self._started_at
        with suppress(Failure):  # the writer replaces a corrupt database
            self._load()

    def tick(self, behind_s: float = 0) -> None:
        """The view holds all that was published until `behind_s` real seconds ago."""
        view = self._view
        with view.lock:
            now_s = view.now_s()
            self.audit.blind_spots.drop_after(now_s)
            if view.staleness():
                self.audit.blind_spots.add(min(self._watched_until_s, now_s), now_s)
            else:
                self._watched_until_s = now_s - behind_s * (view.replay.speed if view.replay else 1)
                self._pass_time(now_s)
        self._backfill()
        for _ in range(_HOSTS_A_TICK):
            with view.lock:
                if not self.audit.newly_judged:
                    break
                self._take_up(self.audit.newly_judged.pop())

    def finish(self) -> None:
        """Hands the last judgements to the writer."""
        with self._view.lock:
            while self.audit.newly_judged:
                self._take_up(self.audit.newly_judged.pop())

    def forget(self, host: str) -> None:
        self.audit.forget(host)
        self._published_at.pop(host, None)
        self._standings.refresh(host, ())

    def save(self, host: str) -> None:
        if host in self.audit.packed:
            self._take_up(host)

    def save_all(self) -> None:
        for host in self._view.standings.rows.keys() & self.audit.packed.keys():
            self.audit.newly_judged.add(host)

    def _load(self) -> None:
        view = self._view
        with self._writer.reading() as reader:
            for host, state, record in reader.audits():
                with suppress(msgspec.DecodeError, UnicodeDecodeError):  # the host then starts a new record
                    unpack(state)
                    self._standings.refresh(host, RECORD_DECODER.decode(record))
                    self.audit.packed[host] = state
            self._unaudited = reader.unaudited_hosts()
            stopped_at = reader.last_seen_at()
        if stopped_at is not None:
            self._watched_until_s = min(stopped_at, self._started_at)
            self.audit.blind_spots.add(self._watched_until_s, self._started_at)
        # A large fleet's backfill takes a while, so those that claim the most go first, from the end of the list.
        claims = view.horizon_chances[:, SURVIVAL_HORIZONS_S.index(HOUR)]
        self._unaudited.sort(key=lambda host: claims[view.rows[host]] if host in view.rows else 0)

    def _pass_time(self, now_s: float) -> None:
        view = self._view
        may_seek = abs(view.clock() - self._overdue_sought_at) >= _OVERDUE_SOUGHT_EVERY_S
        if not self._overdue and not may_seek:
            return
        until_s = self._watched_until_s
        if view.replay:  # that clock races on while the replay waits, and after it has ended
            until_s = min(until_s, float(view.forecasts["issued_at"].max(initial=0)))
        if not self._overdue:
            self._overdue = self.audit.overdue(until_s)
            self._overdue_sought_at = view.clock()
        for _ in range(min(len(self._overdue), _HOSTS_A_TICK)):
            self.audit.pass_time(self._overdue.pop(), until_s, now_s)

    def _take_up(self, host: str) -> None:
        """The view gets a record only when it is published, so that every reader gives the same answer."""
        audit = self.audit.of(host)
        latest = audit.record()
        published = self._standings.record(host)
        now_s = self._view.now_s()
        is_old = abs(now_s - self._published_at.get(host, self._started_at)) >= SMALL_CHANGES_PUBLISHED_EVERY_S
        if is_old or differs_enough(published, latest):
            published = latest
            self._standings.refresh(host, latest)
            self._published_at[host] = now_s
        # Open promises are not stored: a restart is a blind spot, which would drop them.
        self._writer.changes.audits[host] = AuditRow(pack(audit.without_promises()), msgspec.json.encode(published))

    def _backfill(self) -> None:
        if not self._unaudited:
            return
        view = self._view
        until_s = time.monotonic() + _BACKFILL_A_TICK_S
        with suppress(Failure), self._writer.reading() as reader:
            if self._watched_hours is None:
                self._watched_hours = reader.hours_with_promises()
            while self._unaudited and time.monotonic() < until_s:
                host = self._unaudited[-1]
                earlier = audit_stored_promises(reader, host, self._watched_hours, self.audit.random)
                with view.lock:
                    if host in view.rows:  # else it was erased meanwhile, or is out of view until a later start
                        self.audit.take_over_record(host, earlier, view.now_s())
                        self._take_up(host)
                        self._writer.changes.backfilled.add(host)
                self._unaudited.pop()
