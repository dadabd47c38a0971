"""Copies of a database that is in use."""

import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from pathlib import Path

from idlecast.runtime.database import check_length, is_corruption, reading_damaged_schema
from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import create_private


def _open_all_files(database: Path) -> sqlite3.Connection:
    """After this, SQLite looks up no name in the database's folder until the connection is closed."""
    with ExitStack() as on_error, reading_damaged_schema():
        uri = f"{database.resolve().as_uri()}?mode=rw"
        source = on_error.enter_context(closing(sqlite3.connect(uri, uri=True, timeout=30)))
        if source.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            source.execute("PRAGMA locking_mode = EXCLUSIVE")  # or each read would look for a journal
        source.execute("SELECT count(*) FROM sqlite_master").fetchall()
        check_length(database, source)
        on_error.pop_all()
    return source


def take_snapshot(database: Path, copy: Path, as_owner: Callable[[], AbstractContextManager[None]]) -> None:
    """`VACUUM INTO` reads one consistent state and blocks no writer. The backup API starts over at each commit.

    It also leaves out free pages, so the copy holds nothing that was deleted. The database is opened and closed with
    the rights of `as_owner`, and the copy is written with the caller's.
    """
    create_private(copy)
    try:
        with as_owner():
            source = _open_all_files(database)
        try:
            source.execute("PRAGMA synchronous = OFF")  # of the copy, which is only packed and then deleted
            source.execute("VACUUM INTO ?", [str(copy.resolve())])
        finally:
            with as_owner():
                source.close()
    except sqlite3.Error as error:
        if is_corruption(error):
            raise Failure(f"{database} is corrupt ({error}); keep your earlier backups, and restore one") from None
        raise Failure(f"cannot copy {database} to {copy.parent.parent} {explain_error(error)}") from None
