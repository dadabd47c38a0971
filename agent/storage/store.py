"""Reads and writes the agent's database."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
from msgspec.structs import astuple

from idlecast.agent.rule_change import RuleRecord
from idlecast.agent.storage.history_builder import extend_history, overlay_history
from idlecast.agent.storage.schema import DATABASE_FILE, migrations
from idlecast.agent.timeline import LoadSlot, OffsetChange, Record
from idlecast.agent.tracker import Rewind, Tracker
from idlecast.models.history import DAY, HOUR, SLOT_S, STATE_NAMES, UNKNOWN, Clock, History, Load
from idlecast.models.promises import SCORED_WINDOW_S, Promise
from idlecast.models.walk import StoredFit
from idlecast.protocol.messages import Hour, Spell
from idlecast.runtime.database import corruption, open_database, write_transaction
from idlecast.runtime.errors import Failure

LOAD_DAYS = 35
MISDATED_ROWS = 50_000
Value = TypeVar("Value")
Change = Record | Rewind | Promise

# For each table with times, the SQL for the time at which a row ends.
_ENDS_AT = {
    "spells": '"end"',
    "hours": f"start + {HOUR}",
    "load": f"slot * {SLOT_S}",
    "offsets": "time_s",
    "promises": "at_s",
}
_STATE_CODE = "CASE state " + " ".join(f"WHEN '{name}' THEN {code}" for code, name in enumerate(STATE_NAMES)) + " END"


def _decoded(text: str, kind: type[Value]) -> Value:
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError as error:
        raise corruption(f"a stored value is damaged: {error}") from None


class AgentStore:
    """`owner` is for the process that holds the agent's lock: it checks the file, and sets a corrupt one aside."""

    def __init__(self, folder: Path, *, owner: bool = False) -> None:
        self.path = folder / DATABASE_FILE
        self.db = open_database(self.path, migrations, repair=owner, thorough=owner)
        self.db.execute("PRAGMA cache_size = -128")
        self.db.execute("PRAGMA synchronous = FULL")  # a record once sent must never be renumbered

    @classmethod
    def existing(cls, folder: Path) -> Self:
        if not (folder / DATABASE_FILE).exists():
            raise Failure(f"no agent has stored anything in {folder}; start `idlecast agent`, or give --data-dir")
        return cls(folder)

    def close(self) -> None:
        self.db.close()

    def transaction(self) -> AbstractContextManager[None]:
        """For writing. `db.atomic()` is only for reading a consistent snapshot."""
        return write_transaction(self.db.conn)

    def get(self, key: str, kind: type[Value], default: Value) -> Value:
        row = self.db.execute("SELECT json FROM meta WHERE key = ?", [key]).fetchone()
        return _decoded(row[0], kind) if row else default

    def put(self, key: str, value: object) -> None:
        self.db.execute(
            "INSERT INTO meta VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET json = excluded.json",
            [key, msgspec.json.encode(value).decode()],
        )

    def _scalar(self, sql: str, *parameters: object) -> Any:
        row = self.db.execute(sql, parameters).fetchone()
        return row[0] if row else None

    def data_version(self) -> int:
        """A number that changes whenever another process has written."""
        return int(self._scalar("PRAGMA data_version"))

    def tracker(self) -> Tracker:
        return self.get("tracker", Tracker, Tracker())

    def rule(self) -> RuleRecord | None:
        text = self._scalar("SELECT json FROM meta WHERE key = 'rule'")
        return _decoded(text, RuleRecord) if text else None

    def commit(self, changes: Iterable[Change], tracker: Tracker) -> None:
        """The records and the tracker that made them, together, so that a crash can neither lose nor repeat one."""
        with self.transaction():
            self.put("tracker", tracker)
            number = self.last_number()
            for change in changes:
                if isinstance(change, Rewind):
                    self._rewind(change)
                    number = self.last_number()
                elif isinstance(change, Spell | Hour):
                    number += 1
                    self._insert("spells" if isinstance(change, Spell) else "hours", (number, *astuple(change)))
                elif isinstance(change, LoadSlot | OffsetChange):
                    self._insert("load" if isinstance(change, LoadSlot) else "offsets", astuple(change))
                else:
                    self._insert("promises", change)

    def _insert(self, table: str, values: tuple[object, ...]) -> None:
        self.db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(values))})", values)

    def _rewind(self, rewind: Rewind) -> None:
        for table, ends_at in _ENDS_AT.items():
            after_s = rewind.spells_from_s if table == "spells" else rewind.time_s
            for row in list(self.db.query(f"SELECT * FROM {table} WHERE {ends_at} > ?", [after_s])):
                self._insert("misdated", (None, table, msgspec.json.encode(row).decode()))
            self.db.execute(f"DELETE FROM {table} WHERE {ends_at} > ?", [after_s])
        kept = self.db.execute("SELECT number, 'spells' FROM spells UNION SELECT number, 'hours' FROM hours").fetchall()
        for new, (old, table) in enumerate(sorted(kept), 1):
            self.db.execute(f"UPDATE {table} SET number = ? WHERE number = ?", [new, old])
        self.db.execute("DELETE FROM meta WHERE key = 'born_s' AND CAST(json AS INTEGER) > ?", [rewind.time_s])
        self.new_stream()
        self.drop_fits()

    def stream(self) -> str:
        return self.get("stream", str, "") or self.new_stream()

    def new_stream(self) -> str:
        with self.transaction():
            self.put("stream", stream := secrets.token_hex(8))
            self.put("offered", 0)
        return stream

    def offered(self) -> int:
        return self.get("offered", int, 0)

    def offer(self, number: int) -> None:
        if number > self.offered():
            self.put("offered", number)

    def _extreme_number(self, function: str) -> int | None:
        both = " UNION ALL ".join(f"SELECT {function}(number) AS n FROM {table}" for table in ("spells", "hours"))
        number: int | None = self._scalar(f"SELECT {function}(n) FROM ({both})")
        return number

    def last_number(self) -> int:
        return self._extreme_number("max") or 0

    def oldest_number(self) -> int:
        return self._extreme_number("min") or 1

    def records(self, first: int, count: int) -> tuple[Spell | Hour, ...]:
        numbered: dict[int, Spell | Hour] = {}
        for table, kind in (("spells", Spell), ("hours", Hour)):
            rows = self.db.execute(f"SELECT * FROM {table} WHERE number >= ? AND number < ?", [first, first + count])
            numbered |= {number: kind(*values) for number, *values in rows}
        return tuple(numbered[number] for number in sorted(numbered))

    def fits(self) -> dict[str, StoredFit]:
        """A damaged one is left out: it derives from the history, so the next refit replaces it."""
        fits = {}
        for key, text in self.db.execute("SELECT key, json FROM fits"):
            with suppress(msgspec.DecodeError):
                fits[key] = msgspec.json.decode(text, type=StoredFit)
        return fits

    def generation(self) -> int:
        """Rises whenever the past is rewritten, which outdates every fit."""
        return self.get("generation", int, 0)

    def drop_fits(self) -> None:
        with self.transaction():
            self.db.execute("DELETE FROM fits")
            self.put("generation", self.generation() + 1)

    def save_fit(self, key: str, fitted: StoredFit, generation: int) -> None:
        self.db.execute(
            "INSERT OR REPLACE INTO fits SELECT ?, ? "
            "WHERE ? = coalesce((SELECT CAST(json AS INTEGER) FROM meta WHERE key = 'generation'), 0)",
            [key, msgspec.json.encode(fitted).decode(), generation],
        )

    def promises(self, since_s: int) -> list[Promise]:
        return [Promise(*row) for row in self.db.execute("SELECT * FROM promises WHERE at_s >= ?", [since_s])]

    def _columns(self, sql: str, since: int, width: int, dtype: type[np.generic] = np.int64) -> Any:
        """Straight into an array: a year of rows as Python objects would stay in the agent's memory."""
        return np.fromiter(chain.from_iterable(self.db.execute(sql, [since])), dtype).reshape(-1, width).T

    def read_history(self, prefix: str = "", since_s: int = 0, load_since_s: int = 0) -> History:
        """The finished spells that were observed or, with the prefix `imported_`, imported."""
        spells = self._columns(f'SELECT start, {_STATE_CODE}, "end" FROM {prefix}spells WHERE "end" > ?', since_s, 3)
        slots, percent = self._columns(
            f"SELECT * FROM {prefix}load WHERE slot * {SLOT_S} >= ?", load_since_s, 2, np.float64
        )
        clock = Clock.from_rows(*self._columns(f"SELECT * FROM {prefix}offsets WHERE time_s >= ?", 0, 2))
        starts_s, states, ends_s = spells
        times_s = np.stack([starts_s, ends_s], 1).ravel()
        codes = np.stack([states, np.full_like(states, UNKNOWN)], 1).ravel()
        first_s = self._scalar(f"SELECT min(start) FROM {prefix}spells") or 0
        end_s = int(ends_s[-1]) if len(ends_s) else 0
        return History.from_rows(times_s, codes, end_s, clock, Load.from_samples(slots * SLOT_S, percent), first_s)

    def history(self, since_s: int = 0, load_since_s: int = 0) -> History:
        """All that was committed, the running spell included. What was observed wins over what was imported."""
        with self.db.atomic():
            observed, imported = (self.read_history(prefix, since_s, load_since_s) for prefix in ("", "imported_"))
            timeline = self.tracker().timeline
            running = extend_history(observed, (), timeline)
            whole = overlay_history(
                replace(running, clock=observed.clock, born_s=observed.born_s or running.born_s), imported
            )
            births_s = [self.get("born_s", int, 0), observed.born_s, imported.born_s, whole.born_s]
        return replace(whole, born_s=min(filter(None, births_s), default=0))

    def _cut_off_s(self, days: int) -> int:
        """Retention counts the days on which the host was seen awake, so that a wrong clock cannot erase the past."""
        awake = f"SELECT DISTINCT start / {DAY} FROM hours WHERE mean_load IS NOT NULL ORDER BY number DESC"
        return int(self._scalar(f"{awake} LIMIT 1 OFFSET ?", days - 1) or 0) * DAY

    def prune(self, history_days: int) -> None:
        cut_s = self._cut_off_s(history_days)
        load_cut_s = self._cut_off_s(min(LOAD_DAYS, history_days))
        promise_cut_s = self._cut_off_s(min(SCORED_WINDOW_S // DAY, history_days))
        if cut_s and not self.get("born_s", int, 0):
            self.put("born_s", self.history(cut_s, cut_s).born_s)
        with self.transaction():
            # By number, so that what is kept has no holes.
            last = self._scalar("SELECT max(number) FROM hours WHERE start < ?", cut_s)
            for table in ("spells", "hours"):
                self.db.execute(f"DELETE FROM {table} WHERE number <= ?", [last])
            self.db.execute('DELETE FROM imported_spells WHERE "end" <= ?', [cut_s])
            self.db.execute("DELETE FROM misdated WHERE id <= (SELECT max(id) FROM misdated) - ?", [MISDATED_ROWS])
            self.db.execute("DELETE FROM promises WHERE at_s < ?", [promise_cut_s])
            for table in ("load", "imported_load"):
                self.db.execute(f"DELETE FROM {table} WHERE slot <= ?", [load_cut_s // SLOT_S])

    def export(self) -> Iterator[dict[str, Any]]:
        """Every row of every table, with the table's name."""
        with self.db.atomic():
            for table in self.db.tables:
                for row in table.rows if not table.name.startswith("_") else ():
                    parsed = {"json": msgspec.json.decode(row["json"])} if "json" in row else {}
                    yield {"table": table.name} | row | parsed


def read_stored(folder: Path) -> tuple[History, dict[str, StoredFit]]:
    with closing(AgentStore.existing(folder)) as store:
        return store.history(), store.fits()
