"""Every broker, fleet and id under which this folder's agent has published, so that `forget` can reach them all."""

from contextlib import suppress
from pathlib import Path

import msgspec

from idlecast.protocol.access import Access
from idlecast.runtime.folders import write_private

PLACES_FILE = "places.json"


class Place(msgspec.Struct, frozen=True):
    """No `access` means the broker and the collector that `up` keeps in this same folder."""

    host: str
    fleet: str
    access: Access | None

    def key(self) -> tuple[str, str, str | None]:
        return self.host, self.fleet, self.access.url if self.access else None


def read_places(folder: Path) -> list[Place]:
    """The latest comes last."""
    try:
        return msgspec.json.decode((folder / PLACES_FILE).read_bytes(), type=list[Place])
    except (FileNotFoundError, msgspec.DecodeError):
        return []


def write_places(folder: Path, places: list[Place]) -> None:
    if places:
        write_private(folder / PLACES_FILE, msgspec.json.encode(places))
    else:
        (folder / PLACES_FILE).unlink(missing_ok=True)


def note_place(folder: Path, place: Place) -> None:
    with suppress(OSError):  # a full disk; the next connect tries again
        if (places := read_places(folder))[-1:] != [place]:
            write_places(folder, [*(other for other in places if other.key() != place.key()), place])
