"""The collector without its HTTP side: the connection, the live view and the writer, wired together."""

import secrets
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Protocol, Self

import msgspec
from paho.mqtt.client import MQTTMessage

from idlecast.collector.heartbeat import Heartbeat, heartbeat_topic
from idlecast.collector.ingest import Ingest
from idlecast.collector.limits import FloodGuard
from idlecast.collector.read_turns import ReadTurns
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.writer import Writer
from idlecast.fleet.belief import ASKED_A_SECOND, Belief, Delivery, withdrawn
from idlecast.fleet.capacity import CapacityHour, capacity
from idlecast.fleet.events import EventSource
from idlecast.fleet.view import RETAINED_HOSTS, FleetView, Staleness
from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import Ack, Forecast, encode
from idlecast.protocol.topics import ACK, FORECAST, Topic
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import write_private

STANDINGS_A_SECOND = 400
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


def _stored_age_s(view: FleetView) -> float:
    """A stored view is as old as its newest forecast, leaving out those that a wrong clock dated ahead."""
    issued_at = view.forecasts["issued_at"]
    newest_at = float(issued_at[issued_at <= time.time()].max(initial=0))
    return time.time() - newest_at if newest_at else 0


class OwnBroker(Protocol):
    """A broker that this process supervises."""

    problem: str | None

    def restart(self, cause: str) -> None: ...

    def suspend(self, host: str) -> bool: ...


class Core:
    """The caller holds the data folder's lock."""

    def __init__(self, settings: CollectorSettings, access: Access, own_broker: OwnBroker | None = None) -> None:
        self.settings = settings
        session = _session_id(settings.data_dir / f"collector-{settings.fleet}.session")
        self.view = FleetView(time.time)
        self.events = EventSource(self.view)
        self.writer = Writer(settings, self.view)
        self._belief = Belief(
            self.view,
            time.monotonic,
            settings.keepalive_s,
            calls_roll=True,
            problem=f"broker {access.url}: not connected yet",
            silence=f"broker {access.url}: the collector's own messages on {heartbeat_topic(settings.fleet)} "
            "do not come back",
            stored_age_s=_stored_age_s(self.view),
        )
        self.ingest = Ingest(settings, self._belief, self.writer)
        self.standings = self.ingest.standings
        self.writer.send = self._send
        self.connection = Connection(
            access,
            # One subscription, as NATS keeps messages in order only within one.
            subscriptions=[(str(Topic(settings.fleet, "+", "+")), 1)],
            on_message=self._receive,
            on_ready=self._connected,
            on_lost=self._disconnected,
            session=session,
            resubscribe=len(self.view) <= RETAINED_HOSTS,
            max_retry_s=5,
            keepalive_s=settings.keepalive_s,
        )
        self.read_turns = ReadTurns(self.connection.has_backlog)
        self._own_broker = own_broker
        self._flood_guard = FloodGuard(settings, own_broker.suspend) if own_broker else None
        self._heartbeat = Heartbeat(settings.fleet, self.connection)
        self.view.staleness = self._staleness
        self._capacity: tuple[float, tuple[CapacityHour, ...]] = (0, ())
        self._closing = threading.Event()
        self._ticker = threading.Thread(target=self._tick_until_closed, name="ticker", daemon=True)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.callback(self.writer.close)
        self.writer.start()
        self._stack.callback(self.ingest.auditor.finish)
        self._stack.callback(self.connection.close)
        self.connection.start()
        self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._ticker.join()
        self._stack.close()

    def alive(self) -> bool:
        return self.writer.alive() and self._ticker.is_alive()

    def capacity(self) -> tuple[CapacityHour, ...]:
        """A large fleet's is slow to add up and slow to change, so it is kept for a few seconds."""
        until_s, hours = self._capacity
        if time.monotonic() >= until_s:
            hours = capacity(self.view)
            self._capacity = time.monotonic() + _CAPACITY_KEPT_S * (len(self.view) > RETAINED_HOSTS), hours
        return hours

    def broker_problem(self) -> str | None:
        """Why messages do not get through the broker to this collector."""
        return self._own_brokers_problem() or self._belief.link_problem()

    def _own_brokers_problem(self) -> str | None:
        return self._own_broker.problem if self._own_broker else None

    def _staleness(self) -> Staleness | None:
        with self.view.lock:
            return self._belief.staleness(self._own_brokers_problem())

    def _connected(self) -> None:
        with self.view.lock:
            self._belief.connected()
        self._heartbeat.send()
        self.standings.repeat_all()

    def _disconnected(self, problem: str) -> None:
        with self.view.lock:
            self._belief.disconnected(problem)

    def _receive(self, message: MQTTMessage) -> None:
        if (topic := message.topic) != self._heartbeat.topic:
            if self._flood_guard and not message.retain:
                self._flood_guard.count(topic, len(message.payload), time.monotonic())
            self.ingest.receive(topic, bytes(message.payload), Delivery.of(message.retain, message.dup))
        elif (sent_at := self._heartbeat.sent_at(bytes(message.payload))) is not None:
            with self.view.lock:
                self._belief.saw_all_until(sent_at)
                self._belief.caught_up()

    def _take_absent(self) -> list[str]:
        with self.view.lock:
            absent = self._belief.advance()
            for host in absent:
                self.ingest.auditor.audit.censor(host, self.view.now_s())
        return absent

    def _withdraw_retained(self, hosts: list[str]) -> None:
        """Replaces each host's retained forecast with an expired copy, for the readers that have only MQTT."""
        forecasts: dict[str, Forecast] = {}
        with suppress(Failure, msgspec.DecodeError), self.writer.reading() as reader:
            for stored in filter(None, map(reader.host, hosts)):
                if stored.forecast:
                    forecasts[stored.host] = msgspec.json.decode(stored.forecast, type=Forecast)
        for host in hosts:
            forecast = forecasts.get(host)
            payload = b""  # with no stored copy, as on a full disk, the topic is cleared instead
            if forecast and forecast.issued_at == self.view.issued_at(host):
                payload = encode(withdrawn(forecast))
            self.connection.publish(str(Topic(self.settings.fleet, host, FORECAST)), payload, retain=True)
            self.ingest.request_report(host)  # should this have overwritten a late answer, the host repeats it

    def _send(self, ack: Ack) -> bool:
        return self.connection.publish(str(Topic(self.settings.fleet, ack.host, ACK)), encode(ack), qos=0) is not None

    def _send_retained(self, topic: str, payload: bytes) -> bool:
        return self.connection.publish(topic, payload, retain=True) is not None

    def _tick_until_closed(self) -> None:
        while not self._closing.wait(_TICK_S):
            self.connection.resubscribe = len(self.view) <= RETAINED_HOSTS
            self._check_path()
            if absent := self._take_absent():
                self._withdraw_retained(absent)
            self.standings.read_roster()
            self.ingest.auditor.tick(time.monotonic() - self._belief.current_at)
            if self.connection.ready.is_set():
                self.standings.publish_next(round(STANDINGS_A_SECOND * _TICK_S), self._send_retained)
                for request in self.ingest.next_requests(round(ASKED_A_SECOND * _TICK_S)):
                    if not self._send(request):
                        self.ingest.request_report(request.host)

    def _check_path(self) -> None:
        if self._heartbeat.is_due():
            self._heartbeat.send()
        if self._heartbeat.take_deafness():
            cause = "it delivers nothing to the collector"
            self.connection.reconnect(f"{cause}; check that the login may publish and read {self._heartbeat.topic}")
            if self._own_broker:
                self._own_broker.restart(cause)
