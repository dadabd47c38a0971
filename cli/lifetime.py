"""What the long-running commands share: logging, signals and systemd's watchdog."""

import logging
import signal
import time
from collections.abc import Callable

from idlecast.runtime.errors import Failure
from idlecast.runtime.notify import notify

WATCH_EVERY_S = 1.0
SICK_WATCHES = 30


class Lifetime:
    """Made first, so that a signal during start-up also ends the command cleanly."""

    def __init__(self) -> None:
        self.ending = False
        logging.basicConfig(level=logging.WARNING, format="idlecast: %(message)s")
        logging.getLogger("idlecast").setLevel(logging.INFO)
        logging.raiseExceptions = False
        for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK"):
            if (number := getattr(signal, name, None)) and not (name == "SIGHUP" and signal.getsignal(number)):
                signal.signal(number, self._end)  # under nohup, a hang-up stays ignored

    def _end(self, *_: object) -> None:
        self.ending = True

    def serve(self, *healthy: Callable[[], bool]) -> None:
        """Returns on a signal. A part that stays stuck ends the process, for its service manager to restart."""
        notify("READY=1")
        sick = 0
        while not self.ending:
            sick = 0 if all([check() for check in healthy]) else sick + 1  # noqa: C419 - every check must run
            if sick > SICK_WATCHES:
                raise Failure("a part of this process has stopped working; see the lines above, and start it again")
            if not sick:
                notify("WATCHDOG=1")
            time.sleep(WATCH_EVERY_S)
        notify("STOPPING=1")
