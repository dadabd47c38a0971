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

from idlecast.collector.replay.played_host import Cue, PlayedHost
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
CUES_AHEAD = 5000
_WAIT_FOR_BROKER_EVERY = 100


class Player:
    """The fleet's connection: it sends what each host has to say, and hands each its acks."""

    def __init__(self, access: Access, fleet: str) -> None:
        self.fleet = fleet
        self.forecasts = self.acks = 0
        self.stopping = threading.Event()
        self._hosts: dict[str, PlayedHost] = {}
        self._lock = threading.RLock()
        self._resent_s = 0.0
        acks = [(str(Topic(fleet, "+", ACK)), 0)]
        self._connection = Connection(access, subscriptions=acks, on_message=self._acked, on_ready=self._repeat)

    def __enter__(self) -> Self:
        try:
            self._connection.start_or_fail(CONNECT_WITHIN_S)
        except BaseException:
            self._connection.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            leaving = [host for host in self._hosts.values() if host.status and host.status.status == "online"]
            self._hosts = {}
        for host in leaving:
            if host.status:
                goodbye = encode(replace(host.status, status="stopped"))
                if not self._connection.deliver(self._topic(host, STATUS), goodbye, retain=True, timeout_s=30):
                    break
        self._connection.close()

    def _topic(self, host: PlayedHost, leaf: str) -> str:
        return str(Topic(self.fleet, host.id, leaf))

    def perform(self, cue: Cue, life_s: int, clock: ReplayClock | None, *, with_history: bool = True) -> None:
        host = cue.host
        with self._lock:
            self._hosts[host.id], before = host, host.status
            host.advance(cue, life_s, time.time(), clock)
            if host.status and host.status is not before:
                self._connection.publish(self._topic(host, STATUS), encode(host.status), retain=True)
            if with_history:
                self._send_history(host)
        if cue.prediction and host.forecast:
            self.forecasts += 1
            # Waiting now and then keeps paho's queue short when the broker is the slower.
            send = self._connection.publish if self.forecasts % _WAIT_FOR_BROKER_EVERY else self._connection.deliver
            send(self._topic(host, FORECAST), encode(host.forecast), retain=True)

    def wait(self, until_wall_s: float) -> None:
        """Meanwhile it resends what went unanswered."""
        while True:
            if time.monotonic() - self._resent_s > 1:
                self._resent_s = time.monotonic()
                with self._lock:
                    for host in self._hosts.values():
                        self._send_history(host)
            left_s = until_wall_s - time.time()
            if left_s <= 0 or self.stopping.wait(min(left_s, 1)):
                return

    def collected(self) -> bool:
        with self._lock:
            return all(host.outbox.waiting(host.records) == 0 for host in self._hosts.values())

    def _send_history(self, host: PlayedHost) -> None:
        ready = self._connection.ready.is_set()
        if ready and host.status and (batch := host.outbox.next_batch(host.records, host.status.run, time.monotonic())):
            self._connection.publish(self._topic(host, HISTORY), encode(batch))

    def _repeat(self) -> None:
        with self._lock:
            for host in self._hosts.values():
                host.outbox.start_over()
                for leaf, message in ((STATUS, host.status), (FORECAST, host.forecast)):
                    if message:
                        self._connection.publish(self._topic(host, leaf), encode(message), retain=True)

    def _acked(self, message: MQTTMessage) -> None:
        topic = parse_topic(message.topic)
        with self._lock, suppress(BadMessage):
            if topic and (host := self._hosts.get(topic.host)):
                host.outbox.take(decode(Ack, topic, message.payload), host.records, time.monotonic())
                self.acks += 1
                self._send_history(host)


def _made_ahead(cues: Iterable[Cue]) -> Iterator[Cue]:
    """Works ahead in a thread, so that the moment at which every host refits does not stall the clock."""
    made: queue.Queue[Cue | Exception | None] = queue.Queue(CUES_AHEAD)

    def make() -> None:
        try:
            for cue in cues:
                made.put(cue)
            made.put(None)
        except Exception as error:
            made.put(error)

    threading.Thread(target=make, name="forecasts", daemon=True).start()
    while (item := made.get()) is not None:
        if isinstance(item, Exception):
            raise item
        yield item


def publishing_period_s(speed: float) -> int:
    """Five replayed minutes, stretched at high speeds so that a forecast outlives its way to the reader."""
    return int(min(max(PUBLISH_EVERY_S, speed), MAX_FORECAST_LIFE_S * PUBLISH_EVERY_S / FORECAST_LIFE_S))


def play(
    player: Player, hosts: Sequence[PlayedHost], start_s: int, speed: float, progress: Callable[[int], None]
) -> float:
    """Plays from `start_s` to the end. Returns the real seconds for which the clock had to wait for the models."""
    every_s, forecaster = publishing_period_s(speed), Forecaster()
    life_s = every_s * FORECAST_LIFE_S // PUBLISH_EVERY_S
    each = (host.cues(forecaster, host.origins(start_s, host.history.end_s, every_s)) for host in hosts)
    clock, waited_s = None, 0.0
    for cue in _made_ahead(heapq.merge(*each, key=lambda cue: cue.at_s)):
        clock = clock or ReplayClock(cue.at_s, time.time(), speed)
        due_s = clock.wall_at + (cue.at_s - clock.replay_at) / speed
        player.wait(due_s)
        if player.stopping.is_set():
            return waited_s
        if (late_s := time.time() - due_s) * speed > every_s / 4:  # else forecasts would arrive expired
            clock, waited_s = ReplayClock(cue.at_s, time.time(), speed), waited_s + late_s
        player.perform(cue, life_s, clock)
        progress(cue.at_s)
    deadline_s = time.time() + LAST_ACKS_WITHIN_S
    while player.acks and not player.collected() and time.time() < deadline_s:
        player.wait(time.time() + 0.05)
    return waited_s
