"""The pause, kept in a file so that it holds across restarts and needs no running agent."""

from pathlib import Path

import msgspec

from idlecast.runtime.folders import write_private

PAUSE_FILE = "pause.json"


class Pause(msgspec.Struct, frozen=True):
    until: float | None = None


def set_pause(folder: Path, pause: Pause | None) -> None:
    if pause is None:
        (folder / PAUSE_FILE).unlink(missing_ok=True)
    else:
        write_private(folder / PAUSE_FILE, msgspec.json.encode(pause))


def current_pause(folder: Path, now_s: float) -> Pause | None:
    try:
        pause = msgspec.json.decode((folder / PAUSE_FILE).read_bytes(), type=Pause)
    except FileNotFoundError:
        return None
    except (OSError, msgspec.DecodeError):
        return Pause()  # the volunteer asked for something: err on their side
    return pause if pause.until is None or now_s < pause.until else None
