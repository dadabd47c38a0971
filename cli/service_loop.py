"""What the long-running commands share: logging, signals and systemd's watchdog."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from idlecast.runtime.notify import notify

CHECK_EVERY_S = 2.0
FAILED_CHECKS_UNTIL_EXIT = 15
STOP_WITHIN_S = 80

_stop_requests: SimpleQueue[bool] = SimpleQueue()  # the one way to wake a wait that is safe in a signal handler


def request_stop(*_: object) -> None:
    """From a signal handler or any thread, even before the loop exists."""
    _stop_requests.put(True)


def _stop_on_signals() -> None:
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK"):
        if (number := getattr(signal, name, None)) and not (name == "SIGHUP" and signal.getsignal(number)):
            signal.signal(number, request_stop)  # under nohup, a hang-up stays ignored
    if sys.platform == "win32":
        from idlecast.runtime.windows.console import on_console_closing

        on_console_closing(request_stop)


def _give_up(cause: str) -> None:
    """Without clean-up, which would wait for the very thing that is stuck. All that was committed is safe."""
    logging.error("%s; see the lines above, and start it again", cause)
    os._exit(1)


class ServiceLoop:
    """Made first, so that a signal during start-up also ends the command cleanly."""

    def __init__(self) -> None:
        logging.basicConfig(level=logging.WARNING, format="idlecast: %(message)s")
        logging.getLogger("idlecast").setLevel(logging.INFO)
        logging.raiseExceptions = False
        if threading.current_thread() is threading.main_thread():  # a Windows service is not, and gets no signals
            _stop_on_signals()

    def _signalled(self, within_s: float) -> bool:
        with suppress(Empty):
            return _stop_requests.get(timeout=within_s)
        return False

    def serve(self, *health_checks: Callable[[], bool], every_s: float = CHECK_EVERY_S) -> None:
        """Returns on a signal. A part that stays stuck ends the process, for its service manager to restart."""
        notify("READY=1")
        failures = 0
        while not self._signalled(every_s):
            failures = 0 if all([check() for check in health_checks]) else failures + 1  # noqa: C419 - every check must run
            if failures > FAILED_CHECKS_UNTIL_EXIT:
                _give_up("a part of this process has stopped working")
            if not failures:
                notify("WATCHDOG=1")
        notify("STOPPING=1")
        deadline = threading.Timer(STOP_WITHIN_S, _give_up, ["it could not stop cleanly"])
        deadline.daemon = True
        deadline.start()
