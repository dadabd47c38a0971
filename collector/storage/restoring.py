"""Makes a collector's database from a backup fit for use today."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from idlecast.collector.roster import ROSTERS, Roster, merged, read_roster, write_roster
from idlecast.collector.storage.reader import reading
from idlecast.collector.storage.schema import ERASED_FILE, erased_name
from idlecast.collector.storage.store import CollectorStore
from idlecast.runtime.database import fold_journal
from idlecast.runtime.errors import Failure
from idlecast.runtime.tombstones import Tombstones, carry_over

DATABASES = "collector-*.db"
_HOSTS_NAMED = 10


def _hosts_in(path: Path) -> set[str] | None:
    """None if the database is lost or cannot be read."""
    with suppress(sqlite3.Error), reading(path) as reader:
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


def prepare_databases(folder: Path, staging: Path) -> list[str]:
    """Edits the unpacked backup in `staging`, and returns what the user should know."""
    erased_later = carry_over(ERASED_FILE, folder, staging)
    _prepare_rosters(folder, staging, erased_later)
    notes = []
    for path in sorted(staging.glob(DATABASES)):
        fleet = path.stem.removeprefix("collector-")
        with closing(CollectorStore(path, repair=False)) as store:
            with store.transaction():
                erased = {host for host in store.hosts() if erased_name(fleet, host) in erased_later}
                for host in erased:
                    store.erase(host)
                store.drop_forecasts()
            hosts = store.hosts()
            fold_journal(store.connection)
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
