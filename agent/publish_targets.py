"""Every broker, fleet and id under which this folder's agent has published, so that `forget` can reach them all."""

from contextlib import suppress
from pathlib import Path

import msgspec

from idlecast.protocol.access import Access
from idlecast.runtime.folders import write_private

TARGETS_FILE = "places.json"


class PublishTarget(msgspec.Struct, frozen=True):
    """No `access` means the broker and the collector that `up` keeps in this same folder."""

    host: str
    fleet: str
    access: Access | None

    def key(self) -> tuple[str, str, str | None]:
        return self.host, self.fleet, self.access.url if self.access else None


def read_targets(folder: Path) -> list[PublishTarget]:
    """The latest comes last."""
    try:
        return msgspec.json.decode((folder / TARGETS_FILE).read_bytes(), type=list[PublishTarget])
    except (FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError):
        return []


def write_targets(folder: Path, targets: list[PublishTarget]) -> None:
    if targets:
        write_private(folder / TARGETS_FILE, msgspec.json.encode(targets))
    else:
        (folder / TARGETS_FILE).unlink(missing_ok=True)


def remember_target(folder: Path, target: PublishTarget) -> None:
    with suppress(OSError):  # a full disk; the next connect tries again
        if (targets := read_targets(folder))[-1:] != [target]:
            write_targets(folder, [*(other for other in targets if other.key() != target.key()), target])
