"""Export and erasure of what a collector holds, from any process, whether or not the collector runs."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any

import msgspec

from idlecast.collector.roster import read_roster, roster_path
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.reader import Reader, StoredHost
from idlecast.collector.storage.schema import ERASED_FILE, database_path, erased_name
from idlecast.collector.storage.store import CollectorStore
from idlecast.fleet.audit import unpack
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord
from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure
from idlecast.runtime.tombstones import recording

_HOSTS_AT_A_TIME = 500


@contextmanager
def _opened(settings: CollectorSettings) -> Iterator[CollectorStore]:
    path = database_path(settings)
    try:
        with closing(CollectorStore(path, repair=False)) as store:
            yield store
    except sqlite3.Error as error:
        raise Failure(f"cannot use {path} {explain_error(error)}") from None


def export_records(settings: CollectorSettings, host: str | None = None) -> Iterator[dict[str, Any]]:
    """All that is stored of one host, given by id or name, or of every host. Each record has a `kind` and a `host`."""
    roster = read_roster(roster_path(settings.data_dir, settings.fleet))
    host = host and roster.resolve(host)
    yield from _database_records(settings, host)
    for entry_host, entry in roster.entries.items():
        if host in (None, entry_host):
            yield {"kind": "roster", "host": entry_host, **msgspec.structs.asdict(entry)}


def is_stored(settings: CollectorSettings, host: str) -> bool:
    if not database_path(settings).exists():
        return False
    with _opened(settings) as store:
        return Reader(store.connection).host(host) is not None


def stored_record(settings: CollectorSettings, host: str) -> tuple[HorizonRecord, ...]:
    """The record that was last published."""
    if not database_path(settings).exists():
        return ()
    with _opened(settings) as store:
        stored = Reader(store.connection).audit(host)
    return msgspec.json.decode(stored[1], type=tuple[HorizonRecord, ...]) if stored else ()


def _database_records(settings: CollectorSettings, host: str | None) -> Iterator[dict[str, Any]]:
    if not database_path(settings).exists():
        return
    with _opened(settings) as store:
        reader = Reader(store.connection)
        if host is not None:
            if stored := reader.host(host):
                yield from _records_of(reader, stored)
            return
        after = ""
        while page := reader.hosts_after(after, _HOSTS_AT_A_TIME):  # one long read would let the journal grow
            for stored in page:
                yield from _records_of(reader, stored)
            after = page[-1].host


def _records_of(reader: Reader, stored: StoredHost) -> Iterator[dict[str, Any]]:
    host = stored.host
    presence = msgspec.to_builtins(stored.presence._asdict()) if stored.presence else {"status": None, "run": None}
    yield {"kind": "host", "host": host, "seen_at": stored.seen_at, **presence}
    if stored.forecast:
        yield {"kind": "forecast", "host": host, **msgspec.json.decode(stored.forecast)}
    for stream, upto in reader.streams(host):
        yield {"kind": "stream", "host": host, "stream": stream, "upto": upto}
    for record in (*reader.spells(host), *reader.hours(host)):
        yield {"kind": None, "host": host} | msgspec.to_builtins(record)
    for promise in reader.promises(host):
        yield {"kind": "promise", "host": host, **promise._asdict()}
    if audit := reader.audit(host):
        state, published = audit
        tallies = [
            {"horizon_s": horizon_s, **msgspec.structs.asdict(horizon.tally)}
            for horizon_s, horizon in zip(AUDITED_HORIZONS_S, unpack(state).horizons, strict=True)
        ]
        yield {"kind": "audit", "host": host, "record": msgspec.json.decode(published), "tallies": tallies}


def recording_erasure(settings: CollectorSettings, hosts: Iterable[str]) -> AbstractContextManager[None]:
    """Erase inside this block, so that no restore brings the hosts back."""
    return recording(settings.data_dir / ERASED_FILE, (erased_name(settings.fleet, host) for host in hosts))


def forget_host(settings: CollectorSettings, host: str) -> bool:
    """Erases the host, overwriting its bytes. False if nothing was stored. A running collector notices by itself."""
    with recording_erasure(settings, [host]):  # also if the database is lost, as a backup may hold the host
        if not database_path(settings).exists():
            return False
        with _opened(settings) as store:
            with store.transaction():
                erased = store.erase(host)
            store.truncate_wal()
            return erased
