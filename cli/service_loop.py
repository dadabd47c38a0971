"""What the long-running commands share: logging, signals and systemd's watchdog."""

import logging
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from idlecast.runtime.notify import notify

CHECK_EVERY_S = 2.0
FAILED_CHECKS_UNTIL_EXIT = 15
STOP_WITHIN_S = 80


def _give_up(cause: str) -> None:
    """Without clean-up, which would wait for the very thing that is stuck. All that was committed is safe."""
    logging.error("%s; see the lines above, and start it again", cause)
    os._exit(1)


class ServiceLoop:
    """Made first, so that a signal during start-up also ends the command cleanly."""

    def __init__(self) -> None:
        self._signals: SimpleQueue[int] = SimpleQueue()  # the one way to wake a wait that is safe in a handler
        logging.basicConfig(level=logging.WARNING, format="idlecast: %(message)s")
        logging.getLogger("idlecast").setLevel(logging.INFO)
        logging.raiseExceptions = False
        for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK"):
            if (number := getattr(signal, name, None)) and not (name == "SIGHUP" and signal.getsignal(number)):
                signal.signal(number, self._end)  # under nohup, a hang-up stays ignored

    def _end(self, number: int, _: object) -> None:
        self._signals.put(number)

    def _signalled(self) -> bool:
        with suppress(Empty):
            return bool(self._signals.get(timeout=CHECK_EVERY_S))
        return False

    def serve(self, *health_checks: Callable[[], bool]) -> None:
        """Returns on a signal. A part that stays stuck ends the process, for its service manager to restart."""
        notify("READY=1")
        failures = 0
        while not self._signalled():
            failures = 0 if all([check() for check in health_checks]) else failures + 1  # noqa: C419 - every check must run
            if failures > FAILED_CHECKS_UNTIL_EXIT:
                _give_up("a part of this process has stopped working")
            if not failures:
                notify("WATCHDOG=1")
        notify("STOPPING=1")
        deadline = threading.Timer(STOP_WITHIN_S, _give_up, ["it could not stop cleanly"])
        deadline.daemon = True
        deadline.start()
