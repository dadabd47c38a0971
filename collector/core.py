"""The collector without its HTTP side: the connection, the live view and the writer, wired together."""

import secrets
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from paho.mqtt.client import MQTTMessage

from idlecast.client._capacity import CapacityHour, capacity
from idlecast.client._view import RETAINED_HOSTS, FleetView
from idlecast.collector.ingest import Ingest
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.writer import Writer
from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import Ack, encode
from idlecast.protocol.topics import ACK, Topic
from idlecast.runtime.folders import write_private

QUESTIONS_A_SECOND = 200
_TICK_S = 0.1
_CAPACITY_KEPT_S = 10


def _session_id(path: Path) -> str:
    """A secret, as whoever connects with it takes the session over. It outlives a database that is set aside."""
    known = path.read_text("ascii", "replace").strip() if path.exists() else ""
    if known.isalnum():
        return known
    made = secrets.token_hex(11)
    write_private(path, made.encode())
    return made


class Core:
    """The caller holds the data folder's lock."""

    def __init__(self, settings: CollectorSettings, access: Access) -> None:
        self.settings = settings
        session = _session_id(settings.data_dir / f"collector-{settings.fleet}.session")
        self.view = FleetView()
        self.writer = Writer(settings, self.view)
        self.ingest = Ingest(settings, self.view, self.writer)
        self.writer.send = self._send
        self.connection = Connection(
            access,
            # One subscription, as NATS keeps messages in order only within one.
            subscriptions=[(str(Topic(settings.fleet, "+", "+")), 1)],
            on_message=self._receive,
            session=session,
            resubscribe=len(self.view) <= RETAINED_HOSTS,
            max_retry_s=5,
        )
        self._capacity: tuple[float, tuple[CapacityHour, ...]] = (0, ())
        self._closing = threading.Event()
        self._asker = threading.Thread(target=self._ask, name="asker", daemon=True)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        for part in (self.writer, self.connection):
            self._stack.callback(part.close)
            part.start()
        self._asker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._asker.join()
        self._stack.close()

    def alive(self) -> bool:
        return self.writer.alive() and self._asker.is_alive()

    def capacity(self) -> tuple[CapacityHour, ...]:
        """A large fleet's is slow to add up and slow to change, so it is kept for a few seconds."""
        until_s, hours = self._capacity
        if time.monotonic() >= until_s:
            hours = capacity(self.view)
            self._capacity = time.monotonic() + _CAPACITY_KEPT_S * (len(self.view) > RETAINED_HOSTS), hours
        return hours

    def _receive(self, message: MQTTMessage) -> None:
        self.ingest.receive(message.topic, bytes(message.payload), message.retain)

    def _send(self, ack: Ack) -> bool:
        return self.connection.publish(str(Topic(self.settings.fleet, ack.host, ACK)), encode(ack), qos=0) is not None

    def _ask(self) -> None:
        while not self._closing.wait(_TICK_S):
            self.connection.resubscribe = len(self.view) <= RETAINED_HOSTS
            if self.connection.ready.is_set():
                for question in self.ingest.questions(round(QUESTIONS_A_SECOND * _TICK_S)):
                    if not self._send(question):
                        self.ingest.ask(question.host)
