"""Real brokers on loopback, and a real client to watch them."""

import getpass
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.runtime.children import tied_to_parent
from tests.support.waiting import free_port, is_listening, wait_until


def program(name):
    """The path of a system program. A missing one skips the test, except in CI, which installs them all."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


class Mosquitto:
    """Not running until `start`, so that a test can begin with the broker down."""

    def __init__(self, folder, config=None, port=None):
        self.port = port or free_port()
        self.access = Access(f"mqtt://127.0.0.1:{self.port}")
        self.process = None
        self._config = folder / "mosquitto.conf"
        config = config or f"listener {self.port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 1000000\n"
        self._config.write_text(f"user {getpass.getuser()}\n{config}")

    def start(self):
        command = [program("mosquitto"), "-c", self._config]
        self.process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, preexec_fn=tied_to_parent()
        )
        wait_until(lambda: is_listening(self.port) or self.process.poll() is not None, "Mosquitto")
        assert self.process.poll() is None
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


@contextmanager
def connected(access, *filters, **options):
    """A ready connection whose `received` lists the messages that came."""
    received = []
    subscriptions = [(topic, 1) for topic in filters]
    connection = Connection(access, subscriptions=subscriptions, on_message=received.append, max_retry_s=0.5, **options)
    connection.received = received
    connection.start()
    try:
        wait_until(connection.ready.is_set, lambda: f"a connection ({connection.problem})")
        yield connection
    finally:
        connection.close()
