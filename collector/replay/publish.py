"""Plays histories through a real broker as a fleet of agents, over one shared connection."""

import heapq
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Self

from msgspec.structs import replace
from paho.mqtt.client import MQTTMessage

from idlecast.collector.replay.played_host import HostEvent, PlayedHost
from idlecast.models.forecaster import Forecaster
from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import (
    FORECAST_LIFE_S,
    MAX_FORECAST_LIFE_S,
    PUBLISH_EVERY_S,
    Ack,
    BadMessage,
    ReplayClock,
    decode,
    encode,
)
from idlecast.protocol.topics import ACK, FORECAST, HISTORY, STATUS, Topic, parse_topic

CONNECT_WITHIN_S = 15
LAST_ACKS_WITHIN_S = 10
PREFETCHED_EVENTS = 5000
_GOODBYE_TIMEOUT_S = 30
_RESEND_CHECK_EVERY_S = 1
_ACK_POLL_S = 0.05
_FORECASTS_PER_CONFIRMATION = 100
_MAX_LAG_PERIODS = 0.25  # if the clock ran further ahead of the models, forecasts would arrive expired


class FleetPublisher:
    """The fleet's connection: it publishes every host's messages, and passes each host its acks."""

    def __init__(self, access: Access, fleet: str) -> None:
        self.fleet = fleet
        self.forecasts = 0
        self.acks = 0
        self.stopping = threading.Event()
        self._hosts: dict[str, PlayedHost] = {}
        self._lock = threading.RLock()
        self._resent_s = 0.0
        acks = [(str(Topic(fleet, "+", ACK)), 0)]
        self._connection = Connection(access, subscriptions=acks, on_message=self._on_ack, on_ready=self._republish)

    def __enter__(self) -> Self:
        try:
            self._connection.start_or_fail(CONNECT_WITHIN_S)
        except BaseException:
            self._connection.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            hosts = list(self._hosts.values())
            self._hosts = {}
        for host in hosts:
            if host.status and host.status.status == "online":
                goodbye = encode(replace(host.status, status="stopped"))
                topic = self._topic(host, STATUS)
                if not self._connection.deliver(topic, goodbye, retain=True, timeout_s=_GOODBYE_TIMEOUT_S):
                    break
        self._connection.close()

    def _topic(self, host: PlayedHost, leaf: str) -> str:
        return str(Topic(self.fleet, host.id, leaf))

    def publish(self, event: HostEvent, life_s: int, clock: ReplayClock | None, *, with_history: bool = True) -> None:
        host = event.host
        with self._lock:
            self._hosts[host.id] = host
            previous_status = host.status
            host.advance(event, life_s, time.time(), clock)
            if host.status and host.status is not previous_status:
                self._connection.publish(self._topic(host, STATUS), encode(host.status), retain=True)
            if with_history:
                self._send_history(host)
        if event.prediction and host.forecast:
            self.forecasts += 1
            # Waiting now and then keeps paho's queue short when the broker is the slower.
            wait_for_broker = self.forecasts % _FORECASTS_PER_CONFIRMATION == 0
            send = self._connection.deliver if wait_for_broker else self._connection.publish
            send(self._topic(host, FORECAST), encode(host.forecast), retain=True)

    def wait(self, until_wall_s: float) -> None:
        """Meanwhile it resends what went unanswered."""
        while True:
            if time.monotonic() - self._resent_s > _RESEND_CHECK_EVERY_S:
                self._resent_s = time.monotonic()
                with self._lock:
                    for host in self._hosts.values():
                        self._send_history(host)
            left_s = until_wall_s - time.time()
            if left_s <= 0 or self.stopping.wait(min(left_s, _RESEND_CHECK_EVERY_S)):
                return

    def collected(self) -> bool:
        with self._lock:
            return all(host.outbox.waiting(host.records) == 0 for host in self._hosts.values())

    def _send_history(self, host: PlayedHost) -> None:
        if not self._connection.ready.is_set() or not host.status:
            return
        if batch := host.outbox.next_batch(host.records, host.status.run, time.monotonic()):
            self._connection.publish(self._topic(host, HISTORY), encode(batch))

    def _republish(self) -> None:
        with self._lock:
            for host in self._hosts.values():
                host.outbox.restart()
                for leaf, message in ((STATUS, host.status), (FORECAST, host.forecast)):
                    if message:
                        self._connection.publish(self._topic(host, leaf), encode(message), retain=True)

    def _on_ack(self, message: MQTTMessage) -> None:
        topic = parse_topic(message.topic)
        with self._lock, suppress(BadMessage):
            if topic and (host := self._hosts.get(topic.host)):
                host.outbox.handle_ack(decode(Ack, topic, message.payload), host.records, time.monotonic())
                self.acks += 1
                self._send_history(host)


def _prefetched(events: Iterable[HostEvent]) -> Iterator[HostEvent]:
    """Works ahead in a thread, so that the moment at which every host refits does not stall the clock."""
    prefetched: queue.Queue[HostEvent | Exception | None] = queue.Queue(PREFETCHED_EVENTS)

    def produce() -> None:
        try:
            for event in events:
                prefetched.put(event)
            prefetched.put(None)
        except Exception as error:
            prefetched.put(error)

    threading.Thread(target=produce, name="forecasts", daemon=True).start()
    while (item := prefetched.get()) is not None:
        if isinstance(item, Exception):
            raise item
        yield item


def publishing_period_s(speed: float) -> int:
    """Five replayed minutes, stretched at high speeds so that a forecast outlives its way to the reader."""
    one_real_second_s = speed
    longest_s = MAX_FORECAST_LIFE_S * PUBLISH_EVERY_S / FORECAST_LIFE_S
    return int(min(max(PUBLISH_EVERY_S, one_real_second_s), longest_s))


def play(
    publisher: FleetPublisher, hosts: Sequence[PlayedHost], start_s: int, speed: float, progress: Callable[[int], None]
) -> float:
    """Plays from `start_s` to the end. Returns the real seconds for which the clock had to wait for the models."""
    forecaster = Forecaster()
    every_s = publishing_period_s(speed)
    life_s = every_s * FORECAST_LIFE_S // PUBLISH_EVERY_S
    events_by_host = (host.events(forecaster, host.origins(start_s, host.history.end_s, every_s)) for host in hosts)
    clock = None
    waited_s = 0.0
    for event in _prefetched(heapq.merge(*events_by_host, key=lambda event: event.at_s)):
        clock = clock or ReplayClock(event.at_s, time.time(), speed)
        due_s = clock.wall_at + (event.at_s - clock.replay_at) / speed
        publisher.wait(due_s)
        if publisher.stopping.is_set():
            return waited_s
        late_s = time.time() - due_s
        if late_s * speed > _MAX_LAG_PERIODS * every_s:
            clock = ReplayClock(event.at_s, time.time(), speed)
            waited_s += late_s
        publisher.publish(event, life_s, clock)
        progress(event.at_s)
    deadline_s = time.time() + LAST_ACKS_WITHIN_S
    while publisher.acks and not publisher.collected() and time.time() < deadline_s:
        publisher.wait(time.time() + _ACK_POLL_S)
    return waited_s
