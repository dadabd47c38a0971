import itertools
import os
import socket
import time
from contextlib import suppress

_FIRST_PORT = 20_000
_PORTS_A_WORKER = 1000
_ports_tried = itertools.count()


def wait_until(condition, what="the condition", timeout_s=90):
    """The first true result of `condition`. The limit is long so that a loaded machine passes."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return result


def free_port():
    """Not one of the kernel's choosing: any outgoing connection might take that before the server starts."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 12
    for _ in range(_PORTS_A_WORKER):
        offset = 97 * os.getpid() + next(_ports_tried)  # so that other processes start far away
        port = _FIRST_PORT + worker * _PORTS_A_WORKER + offset % _PORTS_A_WORKER
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
