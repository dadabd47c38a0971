"""Makes a collector's database from a backup fit for use today.

It keeps its schema, so that the release which wrote it can open it again. The SQL here must suit every released schema.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from idlecast.collector.roster import ROSTERS, Roster, merged, read_roster, write_roster
from idlecast.collector.storage.reader import Reader, reading
from idlecast.collector.storage.schema import ERASED_FILE, HOST_TABLES, erased_name
from idlecast.runtime.database import fold_journal, table_columns
from idlecast.runtime.errors import Failure
from idlecast.runtime.tombstones import Tombstones, carry_over

DATABASES = "collector-*.db"
_HOSTS_NAMED = 10


def _hosts_in(path: Path) -> set[str] | None:
    """None if the database is lost or cannot be read."""
    with suppress(sqlite3.Error, UnicodeDecodeError), reading(path) as reader:
        return reader.host_ids()
    return None


def _prepare_rosters(folder: Path, staging: Path, erased_later: Tombstones) -> None:
    """Names, tags, holds and releases that are later than the backup stay."""
    for path in staging.glob(ROSTERS):
        fleet = path.stem.removeprefix("collector-")
        entries = read_roster(path).entries
        roster = Roster({host: entries[host] for host in entries if erased_name(fleet, host) not in erased_later})
        with suppress(Failure):  # a damaged one is what the backup is for
            roster = merged(roster, read_roster(folder / path.name))
        write_roster(path, roster)


def _erase(connection: sqlite3.Connection, hosts: set[str]) -> None:
    connection.execute("PRAGMA secure_delete = ON")
    rows = [(host,) for host in hosts]
    for table, column in table_columns(connection):
        if column == "host_id" and table in HOST_TABLES:
            connection.executemany(f"DELETE FROM {table} WHERE host_id = (SELECT id FROM hosts WHERE host = ?)", rows)
    connection.executemany("DELETE FROM hosts WHERE host = ?", rows)


def _drop_forecasts(connection: sqlite3.Connection) -> None:
    """Takes every host off offer until it is heard again. Any real run supersedes the one that is put here."""
    connection.execute(
        """UPDATE hosts SET forecast = NULL, run_id = 'restored', run_started_ms = 0,
           status = CASE status WHEN 'online' THEN 'lost' ELSE status END"""
    )


def prepare_databases(folder: Path, staging: Path) -> list[str]:
    """Edits the unpacked backup in `staging`, and returns what the user should know."""
    erased_later = carry_over(ERASED_FILE, folder, staging)
    _prepare_rosters(folder, staging, erased_later)
    notes = []
    for path in sorted(staging.glob(DATABASES)):
        fleet = path.stem.removeprefix("collector-")
        with closing(sqlite3.connect(path)) as connection:
            backed_up = Reader(connection).host_ids()
            erased = {host for host in backed_up if erased_name(fleet, host) in erased_later}
            with connection:
                _erase(connection, erased)
                _drop_forecasts(connection)
            fold_journal(connection)
        hosts = backed_up - erased
        notes.append(
            f"Fleet {fleet}: hosts restored: {len(hosts)}; left out as erased since: {len(erased)}. "
            "Each is off offer until it reports again."
        )
        current = _hosts_in(folder / path.name)
        if current is not None and (returning := sorted(hosts - current)):
            named = ", ".join(returning[:_HOSTS_NAMED]) + (", ..." if len(returning) > _HOSTS_NAMED else "")
            notes.append(
                f"The replaced database lacked {len(returning)} of them ({named}). If an earlier release of "
                "idlecast, which kept no record, erased any, run `idlecast forget HOST` again."
            )
    return notes
