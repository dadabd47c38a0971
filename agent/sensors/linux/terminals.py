"""When a terminal was last typed at, locally or over ssh. The kernel keeps that as its time of access."""

import os
from contextlib import suppress
from pathlib import Path

from idlecast.agent.sensors.linux.files import list_folder, read_text


def last_typed_at_s(root: Path) -> float | None:
    terminals = [f"pts/{name}" for name in list_folder(f"{root}/dev/pts") if name.isdigit()]
    # Of the 63 virtual consoles, only the one in front can be typed at.
    if console := read_text(f"{root}/sys/class/tty/tty0/active"):
        terminals.append(console)
    else:
        terminals += [name for name in list_folder(f"{root}/dev") if name.removeprefix("tty").isdigit()]
    times_s = []
    for terminal in terminals:
        with suppress(OSError):
            times_s.append(os.stat(f"{root}/dev/{terminal}").st_atime)  # noqa: PTH116 - see files.py
    return max(times_s, default=None)
