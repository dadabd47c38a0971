"""Groups more records than memory should hold, by spilling them to disk."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure

RecordArray = NDArray[Any]
"""A numpy array with a structured dtype."""

BUFFER_BYTES = 4 * 2**20


@contextmanager
def _explain_disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise Failure(f"cannot use a temporary file {explain_error(error)}, or set TMPDIR") from None


class SpillFile:
    """Records by an integer key, each group in the order added.

    They go to a nameless SQLite file, which the system removes however the process ends.
    """

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        self._buffer: list[tuple[NDArray[np.integer], RecordArray]] = []
        self._buffered_bytes = 0
        self._db = sqlite3.connect("")
        self._db.executescript(
            "PRAGMA journal_mode = OFF; CREATE TABLE chunks (key, records); CREATE INDEX by_key ON chunks (key)"
        )

    def add(self, keys: NDArray[np.integer], records: RecordArray) -> None:
        if len(keys):
            self._buffer.append((keys, records))
            self._buffered_bytes += records.nbytes
        if self._buffered_bytes >= BUFFER_BYTES:
            self._flush()

    def _flush(self) -> None:
        if not self._buffer:
            return
        keys = np.concatenate([keys for keys, _ in self._buffer])
        records = np.concatenate([records for _, records in self._buffer])
        self._buffer = []
        self._buffered_bytes = 0

        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        records = records.take(order)
        boundaries = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)]
        chunks = ((int(keys[start]), records[start:stop].tobytes()) for start, stop in pairwise(boundaries))
        with _explain_disk_errors():
            self._db.executemany("INSERT INTO chunks VALUES (?, ?)", chunks)

    def group(self, key: int) -> RecordArray:
        self._flush()
        with _explain_disk_errors():
            chunks = self._db.execute("SELECT records FROM chunks WHERE key = ? ORDER BY rowid", [key])
            return np.frombuffer(b"".join(chunk for (chunk,) in chunks), self._dtype)

    def groups(self) -> Iterator[RecordArray]:
        """In the order of their keys."""
        self._flush()
        with _explain_disk_errors():
            keys = self._db.execute("SELECT DISTINCT key FROM chunks ORDER BY key").fetchall()
        return (self.group(key) for (key,) in keys)

    def close(self) -> None:
        self._db.close()
