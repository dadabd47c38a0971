"""Groups more records than memory should hold."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure

Records = NDArray[Any]
HELD_BYTES = 4 * 2**20


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise Failure(f"cannot use a temporary file {explain_error(error)}, or set TMPDIR") from None


class Spill:
    """Records by a whole-number key, each group in the order added.

    They go to a nameless SQLite file, which the system removes however the process ends.
    """

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        self._held: list[tuple[NDArray[np.integer], Records]] = []
        self._held_bytes = 0
        self._db = sqlite3.connect("")
        self._db.executescript(
            "PRAGMA journal_mode = OFF; CREATE TABLE pieces (key, records); CREATE INDEX by_key ON pieces (key)"
        )

    def add(self, keys: NDArray[np.integer], records: Records) -> None:
        if len(keys):
            self._held.append((keys, records))
            self._held_bytes += records.nbytes
        if self._held_bytes >= HELD_BYTES:
            self._flush()

    def _flush(self) -> None:
        if not self._held:
            return
        keys, records = (np.concatenate(parts) for parts in zip(*self._held, strict=True))
        self._held, self._held_bytes = [], 0
        order = np.argsort(keys, kind="stable")
        keys, records = keys[order], records.take(order)
        edges = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)]
        pieces = ((int(keys[first]), records[first:after].tobytes()) for first, after in pairwise(edges))
        with _explained():
            self._db.executemany("INSERT INTO pieces VALUES (?, ?)", pieces)

    def group(self, key: int) -> Records:
        self._flush()
        with _explained():
            pieces = self._db.execute("SELECT records FROM pieces WHERE key = ? ORDER BY rowid", [key])
            return np.frombuffer(b"".join(piece for (piece,) in pieces), self._dtype)

    def groups(self) -> Iterator[Records]:
        self._flush()
        with _explained():
            keys = self._db.execute("SELECT DISTINCT key FROM pieces ORDER BY key").fetchall()
        return (self.group(key) for (key,) in keys)

    def close(self) -> None:
        self._db.close()
