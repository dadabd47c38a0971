"""The one thread that writes: it commits changes in batches, then acknowledges them, and applies retention."""

import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import msgspec

from idlecast.collector.roster import drop_blank_entries
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.export_and_erasure import recording_erasure
from idlecast.collector.storage.pending_changes import PendingChanges
from idlecast.collector.storage.reader import Reader, reading
from idlecast.collector.storage.schema import database_path
from idlecast.collector.storage.store import MAX_SPELLS_A_DAY, CollectorStore
from idlecast.fleet.view import FleetView
from idlecast.models.history import DAY, HOUR
from idlecast.protocol.messages import Ack, Forecast
from idlecast.protocol.topics import is_replayed
from idlecast.runtime.database import is_corruption, set_aside
from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import write_problem

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.25
GATHER_S = 0.01
RETRY_S = 1
MAX_WAITING_BATCHES = 1000
SWEEP_EVERY_S = HOUR
SWEPT_AT_A_TIME = 200
STUCK_AFTER_S = 120
FORECAST_DECODER = msgspec.json.Decoder(Forecast)


class Writer:
    """Opens the database and fills `view` from it. `changes` is guarded by the view's lock, so the two agree.

    A full disk stops only the writing: the view stays live, and history is acknowledged once there is room.
    """

    def __init__(self, settings: CollectorSettings, view: FleetView) -> None:
        self.path = database_path(settings)
        self._settings = settings
        self.changes = PendingChanges()
        self.problem: str | None = None
        self.records = 0
        self.failures = 0
        self.send: Callable[[Ack], object] = lambda ack: None
        self.on_host_erased: Callable[[str], object] = view.drop_host
        self.on_database_replaced: Callable[[], None] = lambda: None
        self._view = view
        self._replayed = is_replayed(settings.fleet)
        self._retention_s = settings.retention_days * DAY
        self._round_finished = threading.Condition()
        self._rounds = 0
        self._round_at = time.monotonic()
        self._wake = threading.Event()
        self._closing = threading.Event()
        self._corruption: sqlite3.Error | None = None
        self._set_aside_for: sqlite3.Error | None = None
        self._sweep_after: int | None = None
        self._swept_at = -float("inf")
        self._records_since_cap: Counter[str] = Counter()
        self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
        self._store = CollectorStore(self.path, repair=True)
        try:
            self._load()
        except sqlite3.Error as error:
            if not is_corruption(error):
                self._store.close()
                raise Failure(f"cannot read {self.path} {explain_error(error)}") from None
            self._replace_corrupt_database(error)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        self._store.close()

    def alive(self) -> bool:
        return self._thread.is_alive() and time.monotonic() - self._round_at < STUCK_AFTER_S

    def commit_soon(self) -> None:
        """Someone awaits an ack. With too many waiting, the caller waits too, and the broker holds the rest."""
        self._wake.set()
        if len(self.changes.batches) >= MAX_WAITING_BATCHES:
            self.flush(30)

    def flush(self, timeout_s: float = 2) -> None:
        """Waits until all that was accepted before the call has been written, or has failed to be."""
        with self._round_finished:
            enough = self._rounds + 2  # a round may be under way
            while self._rounds < enough and self._thread.is_alive():
                self._wake.set()
                if not self._round_finished.wait(timeout_s):
                    return

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        """For other threads."""
        try:
            with reading(self.path) as reader:
                yield reader
        except sqlite3.Error as error:
            if is_corruption(error):
                self._corruption = error
            raise Failure(f"the database cannot be read just now {explain_error(error)}") from None

    def _load(self) -> None:
        view = self._view
        for host, _, presence, payload in Reader(self._store.connection).all_hosts():
            if presence:
                with suppress(msgspec.DecodeError, UnicodeDecodeError):  # the host's next forecast replaces it
                    if payload:
                        view.apply_forecast(FORECAST_DECODER.decode(payload))
                view.set_presence(host, presence)
        view.order()

    def _run(self) -> None:
        while True:
            self._wake.wait(COMMIT_EVERY_S)
            closing = self._closing.wait(RETRY_S if self.problem else GATHER_S)
            self._wake.clear()
            try:
                self._round()
            except (sqlite3.Error, OSError, Failure) as error:
                self._failed(error)
            with self._round_finished:
                self._rounds = self._rounds + 1
                self._round_at = time.monotonic()
                self._round_finished.notify_all()
            if closing:
                return

    def _round(self) -> None:
        if self._corruption:
            self._replace_corrupt_database(self._corruption)
        if self._store.changed_by_others():
            self._drop_erased()
        with self._view.lock:
            changes = self.changes
            self.changes = PendingChanges()
        if changes:
            try:
                acks = self._commit(changes)
            except (sqlite3.Error, OSError):
                with self._view.lock:
                    self.changes = changes.retried_before(self.changes)
                raise
            for ack in acks:
                self.send(ack)
        self._sweep()

    def _commit(self, changes: PendingChanges) -> list[Ack]:
        store = self._store
        acks = []
        records = 0
        now_s = int(self._view.now_s())
        wall_s = int(self._view.clock())
        rows_before = store.connection.total_changes
        with recording_erasure(self._settings, changes.erased), store.transaction():
            erased = [host for host in changes.erased if store.erase(host)]
            for host in changes.hidden:
                store.hide(host, keep_from_s=now_s if host in changes.audits else None)
            store.put_hosts(changes.hosts)
            store.put_audits(changes.audits)
            for host in changes.backfilled:
                store.mark_audited(host)
            store.put_promises(changes.promises)
            for batch, clone in changes.batches:
                upto, new = store.put_batch(msgspec.structs.replace(batch, records=()) if clone else batch, now_s)
                acks.append(
                    Ack(
                        host=batch.host,
                        stream=batch.stream,
                        upto=upto,
                        collector_time=wall_s,
                        echo=batch.echo,
                        clone=clone,
                    )
                )
                records += new
                self._records_since_cap[batch.host] += len(batch.records)
                if (
                    self._records_since_cap[batch.host] > 10 * MAX_SPELLS_A_DAY
                ):  # counting spells is slow, so only after many
                    store.cap_spells(batch.host, self._retention_s)
                    del self._records_since_cap[batch.host]
        self.records += records
        if self.problem and store.connection.total_changes > rows_before:
            log.info("writing to %s works again", self.path)
            self.problem = None
        if changes.erased:
            drop_blank_entries(self._settings.data_dir, self._settings.fleet, changes.erased)
        if erased:
            store.truncate_wal()
        return acks + [
            Ack(host=host, stream=None, upto=0, collector_time=wall_s, forgotten=True) for host in changes.erased
        ]

    def _sweep(self) -> None:
        """A few hosts in each round, so that ingest never waits for long."""
        view = self._view
        if self._sweep_after is None:
            if abs(view.clock() - self._swept_at) < SWEEP_EVERY_S or (self._replayed and view.replay is None):
                return
            self._sweep_after = 0
            self._swept_at = view.clock()
        with view.lock:
            now_s = view.now_s()
            if self._replayed:  # that clock races on after the replay has ended
                now_s = min(now_s, view.forecasts["issued_at"].max(initial=0))
        with self._store.transaction():
            after, gone = self._store.sweep(self._sweep_after, SWEPT_AT_A_TIME, int(now_s), self._retention_s)
        self._sweep_after = after
        self._drop(gone)

    def _drop_erased(self) -> None:
        stored = self._store.hosts()
        with self._view.lock:
            standings = self._view.standings
            audited = [
                host for host in standings.rows.keys() - stored if standings.judged_promises(standings.rows[host])
            ]
            self._drop([*(self._view.rows.keys() - stored), *audited])

    def _drop(self, hosts: list[str]) -> None:
        with self._view.lock:
            for host in hosts:
                if host not in self.changes.hosts:
                    self._records_since_cap.pop(host, None)
                    self.on_host_erased(host)

    def _failed(self, error: Exception) -> None:
        self.failures += 1
        if isinstance(error, sqlite3.Error) and is_corruption(error):
            self._corruption = error
            return
        problem = f"{self._explain(error)}. Hosts keep their history meanwhile"
        if problem != self.problem:
            log.error("%s", problem)
        self.problem = problem
        with suppress(sqlite3.Error):
            self._store.truncate_wal()

    def _explain(self, error: Exception) -> str:
        if isinstance(error, sqlite3.Error):
            return f"cannot write to {self.path} {explain_error(error)}"
        if isinstance(error, OSError):
            return write_problem(self.path.parent, error)
        return str(error)

    def _replace_corrupt_database(self, cause: sqlite3.Error) -> None:
        self._store.close()
        if cause is not self._set_aside_for:
            set_aside(self.path, cause)
            self._set_aside_for = cause
        self._store = CollectorStore(self.path, repair=True)
        self._corruption = None
        self.on_database_replaced()
