"""Tries a broker as a newcomer would: log in, subscribe, publish, and get the message back."""

import threading
import time
from contextlib import closing

from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.protocol.topics import ROOT

_TOPIC = f"{ROOT}/self-check"  # too short to match any fleet's subscription
_POLL_S = 0.05


def passes_self_check(access: Access, within_s: float, give_up: threading.Event) -> bool:
    came_back = threading.Event()

    def send() -> None:
        connection.publish(_TOPIC, b"1")

    connection = Connection(access, subscriptions=[(_TOPIC, 1)], on_ready=send, on_message=lambda _: came_back.set())
    with closing(connection):
        connection.start()
        deadline = time.monotonic() + within_s
        while not came_back.wait(_POLL_S):
            if give_up.is_set() or time.monotonic() > deadline:
                return False
    return True
