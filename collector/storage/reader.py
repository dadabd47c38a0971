"""Reads from the collector's database, from any thread or process."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from idlecast.collector.storage.schema import HOUR_COLUMNS, PROMISE_COLUMNS, SPELL_COLUMNS
from idlecast.fleet.view import Presence
from idlecast.models.forecast import LAST_TIME_S
from idlecast.models.promises import Promise
from idlecast.protocol.messages import Hour, Run, Spell

_HOSTS = "SELECT host, seen_at, status, run_id, run_started_ms, forecast FROM hosts"
_SAMPLED_HOSTS = 500
_OF_HOST = "host_id = (SELECT id FROM hosts WHERE host = ?1)"


class StoredHost(NamedTuple):
    """A host with no `presence` is out of view."""

    host: str
    seen_at: int
    presence: Presence | None
    forecast: bytes | None


def _stored_host(row: tuple[Any, ...]) -> StoredHost:
    host, seen_at, status, run_id, started_ms, forecast = row
    return StoredHost(host, seen_at, Presence(status, Run(run_id, started_ms)) if status else None, forecast or None)


class Reader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def all_hosts(self) -> Iterator[StoredHost]:
        return map(_stored_host, self._execute(_HOSTS))

    def host_ids(self) -> set[str]:
        return {host for (host,) in self._execute("SELECT host FROM hosts")}

    def hosts_after(self, host: str, limit: int) -> list[StoredHost]:
        return [*map(_stored_host, self._execute(f"{_HOSTS} WHERE host > ? ORDER BY host LIMIT ?", (host, limit)))]

    def host(self, host: str) -> StoredHost | None:
        row = self._execute(f"{_HOSTS} WHERE host = ?", (host,)).fetchone()
        return _stored_host(row) if row else None

    def spells(self, host: str, since_s: int = 0, until_s: int = LAST_TIME_S) -> list[Spell]:
        """Those that end after `since_s` and start by `until_s`, in time order."""
        rows = self._execute(
            f"""SELECT {", ".join(SPELL_COLUMNS)} FROM spells WHERE {_OF_HOST} AND end > ?2 AND start <= ?3 AND
                start >= coalesce((SELECT max(start) FROM spells WHERE {_OF_HOST} AND start <= ?2), 0)
                ORDER BY start""",
            (host, since_s, until_s),
        )
        return [Spell(*row) for row in rows]

    def hours(self, host: str, since_s: int = 0, until_s: int = LAST_TIME_S) -> list[Hour]:
        return [Hour(*row) for row in self._between("hours", HOUR_COLUMNS, host, since_s, until_s)]

    def promises(self, host: str, since_s: int = 0, until_s: int = LAST_TIME_S) -> list[Promise]:
        return [Promise(*row) for row in self._between("promises", PROMISE_COLUMNS, host, since_s, until_s)]

    def promises_by_hour(self, host: str, window_s: int) -> dict[int, Promise]:
        """Those within `window_s` of its latest, in time order."""
        rows = self._execute(
            f"""SELECT start, {", ".join(PROMISE_COLUMNS)} FROM promises WHERE {_OF_HOST}
                AND start >= (SELECT max(start) FROM promises WHERE {_OF_HOST}) - ?2 ORDER BY start""",
            (host, window_s),
        )
        return {start: Promise(*values) for start, *values in rows}

    def hours_with_promises(self) -> set[int]:
        """A sample of the hosts shows when the collector ran. It takes two, as each dates its own forecasts."""
        latest_hosts = f"SELECT id FROM hosts ORDER BY seen_at DESC LIMIT {_SAMPLED_HOSTS}"
        rows = self._execute(
            f"SELECT start FROM promises WHERE host_id IN ({latest_hosts}) GROUP BY start HAVING count(*) > 1"
        )
        return {hour for (hour,) in rows}

    def audits(self) -> Iterator[tuple[str, bytes, bytes]]:
        """Each host with its state and its record."""
        return self._execute("SELECT host, state, record FROM audits CROSS JOIN hosts ON id = host_id")

    def audit(self, host: str) -> tuple[bytes, bytes] | None:
        row: tuple[bytes, bytes] | None = self._execute(
            f"SELECT state, record FROM audits WHERE {_OF_HOST}", (host,)
        ).fetchone()
        return row

    def unaudited_hosts(self) -> list[str]:
        return [host for (host,) in self._execute("SELECT host FROM unaudited CROSS JOIN hosts ON id = host_id")]

    def last_seen_at(self) -> int | None:
        seen_at: int | None = self._execute("SELECT max(seen_at) FROM hosts").fetchone()[0]
        return seen_at

    def streams(self, host: str) -> list[tuple[str, int]]:
        return self._execute(f"SELECT stream, upto FROM streams WHERE {_OF_HOST} ORDER BY turn", (host,)).fetchall()

    def _between(self, table: str, columns: tuple[str, ...], host: str, since_s: int, until_s: int) -> sqlite3.Cursor:
        return self._execute(
            f"SELECT {', '.join(columns)} FROM {table} WHERE {_OF_HOST} AND start BETWEEN ?2 AND ?3 ORDER BY start",
            (host, since_s, until_s),
        )


@contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """A connection of its own to a database that the running collector has open."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, timeout=5)) as connection:
        yield Reader(connection)
