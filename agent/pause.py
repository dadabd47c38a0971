"""The pause, kept in a file so that it holds across restarts and needs no running agent.

The file is there even with no pause, holding one that ended long ago. On a full disk it can still be overwritten.
"""

from contextlib import suppress
from pathlib import Path

import msgspec

from idlecast.runtime.folders import overwrite, write_private

PAUSE_FILE = "pause.json"
_RESERVED_BYTES = 64


class Pause(msgspec.Struct, frozen=True):
    until: float | None = None


def _encoded(pause: Pause | None) -> bytes:
    return msgspec.json.encode(pause or Pause(until=0)).ljust(_RESERVED_BYTES)


def reserve_pause_file(folder: Path) -> None:
    """Through a link, which can never replace a pause that is set at this very moment."""
    path = folder / PAUSE_FILE
    draft = folder / f".{PAUSE_FILE}.reserve"
    if not path.exists():
        with suppress(OSError):
            write_private(draft, _encoded(None), durable=False)
            try:
                path.hardlink_to(draft)
            finally:
                draft.unlink()


def _write(path: Path, pause: Pause | None) -> None:
    try:
        write_private(path, _encoded(pause))
    except OSError:
        overwrite(path, _encoded(pause))


def set_pause(folder: Path, pause: Pause) -> Pause:
    """The pause now in force: one without an end, if not even its end could be stored."""
    try:
        _write(folder / PAUSE_FILE, pause)
    except OSError:
        (folder / PAUSE_FILE).open("wb").close()  # an empty file needs no space, and means a pause
        return Pause()
    return pause


def end_pause(folder: Path) -> None:
    try:
        _write(folder / PAUSE_FILE, None)
    except OSError:
        (folder / PAUSE_FILE).unlink(missing_ok=True)


def current_pause(folder: Path, now_s: float) -> Pause | None:
    try:
        pause = msgspec.json.decode((folder / PAUSE_FILE).read_bytes(), type=Pause)
    except FileNotFoundError:
        return None
    except (OSError, msgspec.DecodeError):
        return Pause()  # the volunteer asked for something: err on their side
    return pause if pause.until is None or max(now_s, 0) < pause.until else None
