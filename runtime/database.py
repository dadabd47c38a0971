"""Opening a SQLite store safely: WAL, named migrations, and what to do with a corrupt or a newer file."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from sqlite_utils import Database, Migrations

from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import create_private, exclusive
from idlecast.runtime.open_files import retry_while_open

log = logging.getLogger(__name__)

DATABASE_SUFFIXES = ("", "-wal", "-shm")


def corruption(detail: str) -> sqlite3.DatabaseError:
    """An error for damage that SQLite itself does not raise one for."""
    error = sqlite3.DatabaseError(detail)
    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    return error


def is_corruption(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def reading_damaged_schema() -> Iterator[None]:
    """SQLite's error quotes the damaged text, and Python then fails to decode that error."""
    try:
        yield
    except UnicodeDecodeError:
        raise corruption("its schema is damaged") from None


@contextmanager
def write_transaction(connection: sqlite3.Connection) -> Iterator[None]:
    """Takes the write lock at its start: a transaction that reads first fails at once, whatever the busy timeout.

    Inside another write transaction, it is part of that one.
    """
    if connection.in_transaction:
        yield
        return
    connection.execute("BEGIN IMMEDIATE")
    with connection:
        yield


def set_aside(path: Path, cause: object) -> Path:
    """Renames a corrupt database, with its journal, so that a new one can take its place."""
    aside = path.with_name(f"{path.name}.corrupt-{time.time_ns()}")
    for suffix in DATABASE_SUFFIXES:
        if (part := Path(f"{path}{suffix}")).exists():
            try:
                retry_while_open(partial(part.rename, f"{aside}{suffix}"))
            except PermissionError as error:
                fix = "close any program that has it open, and check its folder's permissions"
                raise Failure(f"{path} is corrupt ({cause}) and cannot be set aside; {fix}") from error
    log.error("%s is corrupt (%s); it is kept as %s and a new database is started", path, cause, aside.name)
    return aside


def fold_journal(connection: sqlite3.Connection) -> None:
    """Makes the main file whole by itself. Closing does so too, but hides a failure."""
    connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def check_integrity(connection: sqlite3.Connection) -> None:
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise corruption(" ".join(verdict.split()))


def _newest_version(migrations: Migrations) -> int:
    with closing(sqlite3.connect(":memory:")) as blank:
        return len(migrations.pending(Database(blank, execute_plugins=False)))


def _read_only(path: Path) -> sqlite3.Connection:
    # Without a journal the file is whole, and "immutable" keeps SQLite from creating one beside it.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    return sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True, timeout=30)


def check_database(path: Path, migrations: Migrations, *, thorough: bool) -> None:
    """Raises a `Failure` for a newer file, and SQLite's error for a corrupt one. It changes neither."""
    newest_version = _newest_version(migrations)
    with closing(_read_only(path)) as connection, reading_damaged_schema():
        connection.execute("PRAGMA cache_size = -256")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > newest_version:
            raise Failure(
                f"{path} was written by a newer idlecast (schema {version}; this one knows {newest_version}) "
                "and was left untouched; upgrade idlecast"
            )
        if thorough:
            check_integrity(connection)


def table_columns(connection: sqlite3.Connection) -> set[tuple[str, str]]:
    query = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'"
    return set(connection.execute(query))


def _columns_at(version: int, migrations: Migrations) -> set[tuple[str, str]]:
    with closing(sqlite3.connect(":memory:")) as blank:
        database = Database(blank, execute_plugins=False)
        migrations.apply(database, stop_before=[later.name for later in migrations.pending(database)[version:]])
        return table_columns(blank)


def check_length(path: Path, connection: sqlite3.Connection) -> None:
    """SQLite fills a last page that was cut short with zeros, and may then find nothing wrong."""
    if path.stat().st_size % connection.execute("PRAGMA page_size").fetchone()[0]:
        raise corruption("it is cut short")


def check_whole(path: Path, migrations: Migrations) -> None:
    """As a thorough `check_database`. But an empty database, or one of another kind, counts as corrupt too."""
    with closing(_read_only(path)) as connection, reading_damaged_schema():
        columns = table_columns(connection)
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        check_length(path, connection)
        has_log = (migrations.migrations_table, "migration_set") in columns
        is_ours = has_log and bool(migrations.applied(Database(connection, execute_plugins=False)))
    if columns and not is_ours:
        raise corruption("it is another kind of database")
    check_database(path, migrations, thorough=True)
    if not columns:
        raise corruption("it is empty")
    if missing := _columns_at(version, migrations) - columns:
        raise corruption(f"its table {min(missing)[0]} is missing or incomplete")


def open_database(path: Path, migrations: Migrations, *, repair: bool = False, thorough: bool = False) -> Database:
    """The database, migrated. Its schema version, `user_version`, is the number of migrations applied.

    Only the process that holds the folder's lock may `repair`, which sets a corrupt file aside. `thorough` reads
    the whole file to find corruption now, not on first use. The caller keeps the result to one thread at a time.
    """
    # SQLite does not wait its turn for a change of journal mode, so two first openers would collide.
    with exclusive(path.parent, "database", wait=True):
        return _open(path, migrations, repair, thorough)


def _open(path: Path, migrations: Migrations, repair: bool, thorough: bool) -> Database:
    newest_version = _newest_version(migrations)
    try:
        if path.exists():
            check_database(path, migrations, thorough=thorough)
        else:
            create_private(path)
        database = Database(sqlite3.connect(path, timeout=30, check_same_thread=False), execute_plugins=False)
        try:
            database.enable_wal()
            database.execute("PRAGMA secure_delete = ON")
            if database.execute("PRAGMA user_version").fetchone()[0] < newest_version:
                with write_transaction(database.conn):
                    migrations.apply(database)
                    database.execute(f"PRAGMA user_version = {newest_version}")
        except BaseException:
            database.close()
            raise
        return database
    except sqlite3.DatabaseError as error:
        if not is_corruption(error):
            raise Failure(f"cannot open {path} {explain_error(error)}") from None
        if not repair:
            raise Failure(f"{path} is corrupt ({error}); the service sets it aside when it next starts") from None
        set_aside(path, error)
        return _open(path, migrations, repair=False, thorough=False)
