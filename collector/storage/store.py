"""Writes to the collector's database. Every one of them can be repeated without harm."""

import math
import sqlite3
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from idlecast.collector.storage.reader import Reader
from idlecast.collector.storage.schema import HOST_TABLES, HOUR_COLUMNS, MIGRATIONS, PROMISE_COLUMNS, SPELL_COLUMNS
from idlecast.fleet.view import Presence
from idlecast.models.history import DAY, HOUR
from idlecast.models.promises import SCORED_WINDOW_S, Promise
from idlecast.protocol.messages import HistoryBatch, Hour, Spell
from idlecast.runtime.database import open_database, write_transaction

STREAMS_KEPT = 4
MAX_SPELLS_A_DAY = 2880
CHECKED_WHOLE_BELOW_BYTES = 256 * 2**20
_ROWS_A_STATEMENT = 256
_BUSY_TIMEOUT_MS = 10_000
_spell_values = attrgetter(*SPELL_COLUMNS)
_hour_values = attrgetter(*HOUR_COLUMNS)


class HostRow(NamedTuple):
    """A `forecast` of None leaves the stored one as it is, and an empty one clears it."""

    seen_at: int
    presence: Presence
    forecast: bytes | None


class AuditRow(NamedTuple):
    state: bytes
    record: bytes


class CollectorStore:
    """Belongs to one thread at a time. Only the holder of the folder's lock may `repair`."""

    def __init__(self, path: Path, *, repair: bool) -> None:
        self.path = path
        thorough = repair and path.exists() and path.stat().st_size < CHECKED_WHOLE_BELOW_BYTES
        self.connection: sqlite3.Connection = open_database(path, MIGRATIONS, repair=repair, thorough=thorough).conn
        self.connection.isolation_level = None
        # A power cut may undo the last commits. The agents then see a lower ack, and send those records again.
        for pragma in (
            "synchronous = NORMAL",
            "cache_size = -32768",
            "wal_autocheckpoint = 8192",
            f"journal_size_limit = {64 * 2**20}",
            f"busy_timeout = {_BUSY_TIMEOUT_MS}",
        ):
            self.connection.execute(f"PRAGMA {pragma}")
        self._data_version: int | None = None
        self.changed_by_others()

    def close(self) -> None:
        self.connection.close()

    def transaction(self) -> AbstractContextManager[None]:
        return write_transaction(self.connection)

    def changed_by_others(self) -> bool:
        """Whether another process has committed since the last call."""
        before = self._data_version
        self._data_version = int(self.connection.execute("PRAGMA data_version").fetchone()[0])
        return before != self._data_version

    def truncate_wal(self) -> None:
        """Gives the journal's space back, and with it the last copy of what was erased."""
        self.connection.execute("PRAGMA busy_timeout = 1000")
        with suppress(sqlite3.OperationalError):
            self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self.connection.execute(f"PRAGMA busy_timeout = {_BUSY_TIMEOUT_MS}")

    def hosts(self) -> set[str]:
        return Reader(self.connection).host_ids()

    def put_hosts(self, rows: dict[str, HostRow]) -> None:
        self._insert(
            """INSERT INTO hosts (host, seen_at, status, run_id, run_started_ms, forecast) VALUES {}
               ON CONFLICT (host) DO UPDATE SET seen_at = excluded.seen_at, status = excluded.status,
               run_id = excluded.run_id, run_started_ms = excluded.run_started_ms,
               forecast = coalesce(excluded.forecast, forecast)""",
            [
                (host, seen_at, status, run.id, run.started_ms, forecast)
                for host, (seen_at, (status, run), forecast) in rows.items()
            ],
        )

    def put_promises(self, promises: dict[tuple[str, int], Promise]) -> None:
        """Keeps the first of each hour, unless the hour that follows it is already known: that is no forecast."""
        self._insert(
            f"""WITH new (host, start, {", ".join(PROMISE_COLUMNS)}) AS (VALUES {{}})
                INSERT OR IGNORE INTO promises SELECT id, start, {", ".join(PROMISE_COLUMNS)}
                FROM new CROSS JOIN hosts USING (host) WHERE NOT EXISTS
                (SELECT 1 FROM hours WHERE host_id = id AND hours.start BETWEEN at_s AND at_s + {HOUR})""",
            [(*key, *promise) for key, promise in promises.items()],
        )

    def put_audits(self, rows: dict[str, AuditRow]) -> None:
        self._insert(
            """WITH new (host, state, record) AS (VALUES {})
               INSERT OR REPLACE INTO audits SELECT id, state, record FROM new CROSS JOIN hosts USING (host)""",
            [(host, *row) for host, row in rows.items()],
        )

    def mark_audited(self, host: str) -> None:
        self.connection.execute("DELETE FROM unaudited WHERE host_id = ?", (self._host_id(host),))

    def put_batch(self, batch: HistoryBatch, now_s: int) -> tuple[int, int]:
        """The number to acknowledge, and how many records were new. A batch that would leave a gap is not stored."""
        host_id = self._host_id(batch.host)
        held = self.connection.execute(
            "SELECT upto FROM streams WHERE host_id = ? AND stream = ?", (host_id, batch.stream)
        ).fetchone()
        before = max(held[0] if held else 0, batch.oldest - 1)
        if batch.first > before + 1 or not batch.records:
            return before, 0
        if host_id is None:
            host_id = self.connection.execute(
                "INSERT INTO hosts (host, seen_at) VALUES (?, ?)", (batch.host, now_s)
            ).lastrowid
        for spells in _unbroken_runs([record for record in batch.records if isinstance(record, Spell)]):
            self._replace_spells(host_id, spells)
        self._insert(
            f"INSERT OR REPLACE INTO hours (host_id, {', '.join(HOUR_COLUMNS)}) VALUES {{}}",
            [(host_id, *_hour_values(record)) for record in batch.records if isinstance(record, Hour)],
        )
        upto = min(max(before, batch.first + len(batch.records) - 1), 2**53)
        self.connection.execute(
            """INSERT OR REPLACE INTO streams
               SELECT ?1, ?2, ?3, coalesce(max(turn), 0) + 1 FROM streams WHERE host_id = ?1""",
            (host_id, batch.stream, upto),
        )
        if not held:
            self._keep_newest("streams", "turn", host_id, STREAMS_KEPT)
        return upto, upto - before

    def hide(self, host: str, keep_from_s: int | None = None) -> None:
        """Takes a host out of view. Its history and its audit stay until retention or `erase` ends them.

        With `keep_from_s`, it has an audit that is about to be stored.
        """
        self.connection.execute("UPDATE hosts SET status = NULL, forecast = NULL WHERE host = ?", (host,))
        if keep_from_s is not None:
            self.connection.execute("INSERT OR IGNORE INTO hosts (host, seen_at) VALUES (?, ?)", (host, keep_from_s))
        elif not self._has_records(self._host_id(host)) and Reader(self.connection).audit(host) is None:
            self.erase(host)

    def erase(self, host: str) -> bool:
        host_id = self._host_id(host)
        for table in HOST_TABLES:
            self.connection.execute(f"DELETE FROM {table} WHERE host_id = ?", (host_id,))
        return self.connection.execute("DELETE FROM hosts WHERE id = ?", (host_id,)).rowcount > 0

    def sweep(self, after_id: int, count: int, now_s: int, retention_s: int) -> tuple[int | None, list[str]]:
        """Applies retention to the next hosts. Gives the id to go on from, if any, and the hosts that are gone."""
        hosts = self.connection.execute(
            "SELECT id, host, seen_at FROM hosts WHERE id > ? ORDER BY id LIMIT ?", (after_id, count)
        ).fetchall()
        if not hosts:
            return None, []
        theirs = f"host_id IN (SELECT id FROM hosts WHERE id > {after_id} AND id <= {hosts[-1][0]})"
        scored_s = min(retention_s, SCORED_WINDOW_S + DAY)
        for table, kept_s, ended in (
            ("spells", retention_s, "end"),
            ("hours", retention_s, "start"),
            ("promises", scored_s, "start"),
        ):
            self.connection.execute(
                f"DELETE FROM {table} WHERE {theirs} AND start < ?1 AND {ended} < ?1", (now_s - kept_s,)
            )
            self.connection.execute(f"DELETE FROM {table} WHERE {theirs} AND start > ?", (now_s + retention_s,))
        gone = [host for id_, host, seen_at in hosts if seen_at < now_s - retention_s and not self._has_records(id_)]
        for host in gone:
            self.erase(host)
        return hosts[-1][0], gone

    def cap_spells(self, host: str, retention_s: int) -> None:
        self._keep_newest("spells", "start", self._host_id(host), MAX_SPELLS_A_DAY * retention_s // DAY)

    def _host_id(self, host: str) -> int | None:
        row = self.connection.execute("SELECT id FROM hosts WHERE host = ?", (host,)).fetchone()
        return row[0] if row else None

    def _has_records(self, host_id: int | None) -> bool:
        query = "SELECT 1 FROM spells WHERE host_id = ?1 UNION ALL SELECT 1 FROM hours WHERE host_id = ?1 LIMIT 1"
        return self.connection.execute(query, (host_id,)).fetchone() is not None

    def _keep_newest(self, table: str, column: str, host_id: int | None, count: int) -> None:
        self.connection.execute(
            f"""DELETE FROM {table} WHERE host_id = ?1 AND {column} <=
                (SELECT {column} FROM {table} WHERE host_id = ?1 ORDER BY {column} DESC LIMIT 1 OFFSET ?2)""",
            (host_id, count),
        )

    def _replace_spells(self, host_id: int | None, spells: list[Spell]) -> None:
        # Stored spells never overlap, so at most one that starts earlier can reach into the new ones.
        self.connection.execute(
            """DELETE FROM spells WHERE host_id = ?1 AND start < ?3 AND end > ?2
               AND start >= coalesce((SELECT max(start) FROM spells WHERE host_id = ?1 AND start <= ?2), ?2)""",
            (host_id, spells[0].start, spells[-1].end),
        )
        self._insert(
            f"INSERT INTO spells (host_id, {', '.join(SPELL_COLUMNS)}) VALUES {{}}",
            [(host_id, *_spell_values(spell)) for spell in spells],
        )

    def _insert(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Many rows to a statement, as each step of `executemany` would wait its turn for Python's lock.

        The sizes are powers of two, so that few statements are ever compiled.
        """
        done = 0
        while done < len(rows):
            size = min(2 ** int(math.log2(len(rows) - done)), _ROWS_A_STATEMENT)
            row_placeholders = f"({','.join('?' * len(rows[0]))})"
            placeholders = ",".join([row_placeholders] * size)
            self.connection.execute(statement.format(placeholders), list(chain.from_iterable(rows[done : done + size])))
            done += size


def _unbroken_runs(spells: list[Spell]) -> list[list[Spell]]:
    runs: list[list[Spell]] = []
    for spell in spells:
        if runs and runs[-1][-1].end == spell.start:
            runs[-1].append(spell)
        else:
            runs.append([spell])
    return runs
