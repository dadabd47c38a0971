"""The names, tags and holds that the operator has given to a fleet's hosts.

They are in a file of their own, which commands edit whether or not the collector runs, and which outlives its database.
"""

import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import msgspec
from msgspec.structs import astuple, replace

from idlecast.fleet.names import check_name
from idlecast.protocol.messages import Id
from idlecast.protocol.standing import HostName, Tag
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.folders import exclusive, write_private

ROSTERS = "collector-*.roster"
ROSTER_LOCK = "collector.roster"


class RosterEntry(msgspec.Struct, frozen=True, omit_defaults=True):
    """A `revoked` host keeps its name until another takes it. `changed_ns` tells a restore which entry is later."""

    name: HostName | None = None
    tags: tuple[Tag, ...] = ()
    held: bool = False
    revoked: bool = False
    changed_ns: int = 0


class _StoredEntry(RosterEntry, frozen=True, omit_defaults=True):
    """As in a `Standing`, a name with an underscore is in `full_name`: version 0.2.0 would refuse the whole file."""

    full_name: HostName | None = None

    @classmethod
    def of(cls, entry: RosterEntry) -> Self:
        stored = cls(*astuple(entry))
        return replace(stored, name=None, full_name=entry.name) if "_" in (entry.name or "") else stored

    def entry(self) -> RosterEntry:
        return RosterEntry(self.name or self.full_name, self.tags, self.held, self.revoked, self.changed_ns)


class Roster:
    """Names are unique in any case, as host names are."""

    def __init__(self, entries: dict[str, RosterEntry]) -> None:
        self.entries = entries
        self._hosts_by_name = {entry.name.lower(): host for host, entry in entries.items() if entry.name}

    def entry(self, host: str) -> RosterEntry:
        return self.entries.get(host, RosterEntry())

    def host_named(self, name: str) -> str | None:
        return self._hosts_by_name.get(name.lower())

    def resolve(self, name_or_id: str) -> str:
        """A name comes first: on some brokers a host chooses its own id, and could choose another's name."""
        return self.host_named(name_or_id) or name_or_id

    def change(self, host: str, **changes: object) -> None:
        before = self.entry(host)
        self.entries[host] = replace(before, changed_ns=max(time.time_ns(), before.changed_ns + 1), **changes)

    def set_name(self, host: str, name: str | None) -> None:
        if name is not None and (owner := self.host_named(check_name(name))) not in (None, host):
            if not self.entry(owner).revoked:
                raise InputError(f"the name {name} is taken by host {owner}; choose another, or revoke or rename it")
            self.set_name(owner, None)
        if old_name := self.entry(host).name:
            del self._hosts_by_name[old_name.lower()]
        if name is not None:
            self._hosts_by_name[name.lower()] = host
        self.change(host, name=name)

    def numbered_names(self, stem: str, count: int) -> list[str]:
        """STEM-01, STEM-02 and so on, after the highest number in use."""
        numbered = re.compile(rf"{re.escape(stem)}-([0-9]+)", re.IGNORECASE)
        in_use = (numbered.fullmatch(entry.name) for entry in self.entries.values() if entry.name and not entry.revoked)
        numbers = [match[1] for match in in_use if match]
        first = max(map(int, numbers), default=0) + 1
        digits = min(map(len, numbers)) if numbers else max(len(str(count)), 2)
        return [f"{stem}-{number:0{digits}}" for number in range(first, first + count)]


def roster_path(folder: Path, fleet: str) -> Path:
    return folder / f"collector-{fleet}.roster"


def read_roster(path: Path) -> Roster:
    try:
        stored = msgspec.json.decode(path.read_bytes(), type=dict[Id, _StoredEntry])
        return Roster({host: entry.entry() for host, entry in stored.items()})
    except FileNotFoundError:
        return Roster({})
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Failure(
            f"{path} is damaged ({error}); restore it from a backup, or delete it to drop all names, tags and holds"
        ) from None


def write_roster(path: Path, roster: Roster) -> None:
    write_private(path, msgspec.json.encode({host: _StoredEntry.of(entry) for host, entry in roster.entries.items()}))


@contextmanager
def editing_roster(folder: Path, fleet: str) -> Iterator[Roster]:
    """Nothing is saved if the block fails."""
    path = roster_path(folder, fleet)
    with exclusive(folder, ROSTER_LOCK, wait=True):
        roster = read_roster(path)
        before = dict(roster.entries)
        yield roster
        if roster.entries != before:
            write_roster(path, roster)


def drop_blank_entries(folder: Path, fleet: str, erased_hosts: Iterable[str]) -> None:
    """A blank entry tells a restore of a release or a removed name. For an erased host, its tombstone does that."""
    with suppress(Failure, OSError), editing_roster(folder, fleet) as roster:  # nothing may stop an erasure
        for host in erased_hosts:
            entry = roster.entry(host)
            if not (entry.name or entry.tags or entry.held):
                roster.entries.pop(host, None)


def merged(one: Roster, other: Roster) -> Roster:
    """Each host's later entry. Of two hosts with one name, the one that was changed later keeps it."""
    in_order = sorted([*one.entries.items(), *other.entries.items()], key=lambda item: item[1].changed_ns)
    entries: dict[str, RosterEntry] = {}
    taken: set[str] = set()
    for host, entry in reversed(in_order):
        if host not in entries:
            name = (entry.name or "").lower()
            entries[host] = replace(entry, name=None) if name in taken else entry
            taken.add(name)
    return Roster(entries)
