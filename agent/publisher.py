"""The agent's side of the protocol: status and will, forecasts, history, and what the acks reveal."""

import logging
import secrets
import threading
from collections.abc import Callable

from paho.mqtt.client import MQTTMessage

from idlecast.agent.report import CLONE_ADVICE, ConnectionStatus
from idlecast.agent.sensors.clocks import Clocks
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.buffered_store import BufferedStore
from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import Ack, BadMessage, Forecast, Run, Status, StatusName, decode, encode
from idlecast.protocol.outbox import InMemoryRecords, Outbox, Records
from idlecast.protocol.topics import ACK, FORECAST, HISTORY, STATUS, Topic

log = logging.getLogger(__name__)

CLOCK_TOLERANCE_S = 60
SLOWEST_ROUND_TRIP_S = 20
UNANSWERED_AFTER_S = 10


class Publisher:
    """Its methods need `lock` held. `on_change` runs, with it held, when the forecast should be published afresh."""

    def __init__(
        self,
        access: Access,
        host: str,
        settings: AgentSettings,
        storage: BufferedStore,
        clocks: Clocks,
        lock: threading.RLock,
        on_change: Callable[[], None],
    ) -> None:
        self.topic = Topic(settings.fleet, host, "")
        self._outbox = Outbox(host)
        # With nothing to send, the outbox still asks for acks, which check the login and the clock.
        self._empty_records = None if settings.share_history else InMemoryRecords()
        self._cloned = False
        self._acks = 0
        self._acked_at_s: int | None = None
        self._storage = storage
        self._clocks = clocks
        self._lock = lock
        self._on_change = on_change
        self._collector_minus_uptime_s: float | None = None
        self._closing = False
        self.run = self._new_run()
        self.connection = Connection(
            access,
            subscriptions=[(self._name(ACK), 0)],  # a lost ack is made good by the resend, and QoS 0 is far cheaper
            on_message=self._received,
            on_ready=self._connected,
            will=self._will,
            keepalive_s=settings.keepalive_s,
        )

    def _name(self, leaf: str) -> str:
        return str(self.topic._replace(leaf=leaf))

    def _records(self) -> Records:
        return self._empty_records or self._storage.store

    def share_history(self, is_shared: bool) -> None:
        if is_shared != (self._empty_records is None):
            self._empty_records = None if is_shared else InMemoryRecords()
            self._outbox.restart()
            self.send_history()

    def awaits_ack(self) -> bool:
        return self._outbox.unanswered_since_s is not None

    def _unanswered(self) -> bool:
        since_s = self._outbox.unanswered_since_s
        return since_s is not None and self._clocks.now().awake_s - since_s > UNANSWERED_AFTER_S

    def fingerprint(self) -> object:
        """Changes when `connection_status` does, and is cheaper."""
        return self.connection.ready.is_set(), self.connection.problem, self._unanswered(), self._acks, self._cloned

    def connection_status(self) -> ConnectionStatus:
        waiting = None
        with self._storage.reporting_errors():
            waiting = self._outbox.waiting(self._records())
        return ConnectionStatus(
            broker=self.connection.access.url,
            connected=self.connection.ready.is_set(),
            problem=self.connection.problem,
            acknowledged_at=self._acked_at_s,
            unanswered=self._unanswered(),
            waiting=waiting,
            shares_history=self._empty_records is None,
            clock_offset_s=self.clock_offset_s(),
            cloned=self._cloned,
        )

    def _new_run(self) -> Run:
        return Run(secrets.token_hex(8), max(round(1000 * (self._clocks.now().wall_s + self.clock_offset_s())), 0))

    def _status(self, status: StatusName) -> tuple[str, bytes]:
        return self._name(STATUS), encode(Status(host=self.topic.host, run=self.run, status=status))

    def _will(self) -> tuple[str, bytes]:
        with self._lock:
            self.run = self._new_run()
            return self._status("lost")

    def clock_offset_s(self) -> int:
        """What to add to this host's clock to get the collector's; 0 when they roughly agree."""
        if self._collector_minus_uptime_s is None:
            return 0
        now = self._clocks.now()
        offset_s = round(self._collector_minus_uptime_s + now.uptime_s - now.wall_s)
        return offset_s if abs(offset_s) > CLOCK_TOLERANCE_S else 0

    def announce(self, paused: bool) -> None:
        self.connection.publish(*self._status("paused" if paused else "online"), retain=True)
        if paused:
            self.connection.publish(self._name(FORECAST), b"", retain=True)

    def send_forecast(self, forecast: Forecast) -> None:
        self.connection.publish(self._name(FORECAST), encode(forecast), retain=True)

    def send_history(self) -> None:
        if self.connection.ready.is_set():
            with self._storage.reporting_errors():
                if batch := self._outbox.next_batch(self._records(), self.run, self._clocks.now().awake_s):
                    self.connection.publish(self._name(HISTORY), encode(batch))

    def say_goodbye(self) -> None:
        """The one method to call without the lock, as the connection's thread must go on to deliver."""
        with self._lock:
            self.send_history()
            self._closing = True
        self.connection.deliver(*self._status("stopped"), retain=True)
        self.connection.close()

    def _connected(self) -> None:
        with self._lock:
            if not self._closing:
                self._outbox.restart()
                self._on_change()
                self.send_history()

    def _received(self, message: MQTTMessage) -> None:
        try:
            ack = decode(Ack, self.topic, message.payload)
        except BadMessage as error:
            log.debug("ignored an ack: %s", error)
            return
        with self._lock, self._storage.reporting_errors():
            if self._closing:
                return
            now = self._clocks.now()
            offset_s = self.clock_offset_s()
            round_trip_s = self._outbox.handle_ack(ack, self._records(), now.awake_s)
            if round_trip_s is not None:
                self._acked_at_s = int(now.wall_s)
                self._acks = self._acks + 1
                if round_trip_s <= SLOWEST_ROUND_TRIP_S:
                    self._collector_minus_uptime_s = ack.collector_time - now.uptime_s
            if round_trip_s is not None or ack.clone:
                self._note_clone(ack.clone)
            # A collector that has just started may have missed the retained messages.
            if ack.stream is None or abs(self.clock_offset_s() - offset_s) > CLOCK_TOLERANCE_S / 2:
                self._on_change()
            self.send_history()

    def _note_clone(self, cloned: bool) -> None:
        if cloned and not self._cloned:
            log.error("%s", CLONE_ADVICE)
            self._records().new_stream()  # the twin has been using this stream's numbers
        self._cloned = cloned
