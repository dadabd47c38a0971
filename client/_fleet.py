"""A coordinator's live view of a fleet, straight from MQTT."""

import logging
import time
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any, Self

from msgspec.structs import replace
from paho.mqtt.client import MQTTMessage

from idlecast.client.remote_collector import RemoteCollector
from idlecast.fleet.assignment import Allocation, assign
from idlecast.fleet.belief import Belief, Delivery, Verdict
from idlecast.fleet.capacity import CapacityHour, capacity
from idlecast.fleet.clones import CloneDetector
from idlecast.fleet.events import EventSource, Watch
from idlecast.fleet.job import DEFAULT_CHECKPOINT_COST_S, Job, rows_of
from idlecast.fleet.listing import HostSummary, list_hosts, summary_of
from idlecast.fleet.names import check_tags
from idlecast.fleet.placement import Placement, place
from idlecast.fleet.replicas import DEFAULT_CORRELATION
from idlecast.fleet.sizes import parse_size
from idlecast.fleet.view import FleetView, Staleness
from idlecast.protocol.access import Access, Token
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import BadMessage, Forecast, Status, decode
from idlecast.protocol.proxy import proxy_from_setting
from idlecast.protocol.standing import Standing
from idlecast.protocol.topics import DEFAULT_FLEET, FORECAST, STANDING, STATUS, Topic, check_id, parse_topic
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.settings import DEFAULT_KEEPALIVE_S, MAX_KEEPALIVE_S, MIN_KEEPALIVE_S

_QUIET_S = 0.2
_GRACE_S = 3
_POLL_S = 0.02
_NOT_CONNECTED = "this Fleet is not connected"

# A library says nothing unless its user has set up logging: `Failure` and `complete` tell of a broker's troubles.
logging.getLogger("idlecast.protocol.connection").addHandler(logging.NullHandler())


def _seconds(duration: str | float) -> float:
    return parse_duration(duration) if isinstance(duration, str) else float(duration)


def _start_text(start: str | float | datetime | timedelta | None) -> str | None:
    if isinstance(start, datetime):
        return start.isoformat()
    if isinstance(start, timedelta):
        return f"{start.total_seconds():f}s"
    return None if start is None else str(start)


def _as_token(broker: str | Token) -> Token:
    if isinstance(broker, Token):
        return broker
    is_token = broker.lstrip().startswith("idlecast") and ":" not in broker
    return Token.parse(broker) if is_token else Token(Access(broker), DEFAULT_FLEET)


class Fleet:
    """Follows a fleet's forecasts from a thread of its own. Every method may be called from any thread.

    `broker` is `mqtt://HOST:PORT`, `mqtts://HOST:PORT`, `wss://HOST[:PORT][/PATH]`, or a coordinator's token from
    `idlecast enroll`. `proxy` is an HTTP proxy for the two with TLS, `http://[USER:PASSWORD@]HOST:PORT`, or "none";
    without it, `wss://` follows HTTPS_PROXY and NO_PROXY.
    `collector` is a collector's HTTP address. It is asked only if the broker cannot send the whole fleet at once.
    A view that has heard nothing from the broker for `keepalive_s` counts as cut off.

        with Fleet("mqtt://127.0.0.1:1883") as fleet:
            for pick in fleet.pick("4h", count=3).hosts:
                print(pick.host, pick.chance)
    """

    def __init__(
        self,
        broker: str | Token,
        *,
        fleet: str | None = None,
        collector: str | None = None,
        http_token: str | None = None,
        timeout_s: float = 120,
        keepalive_s: int = DEFAULT_KEEPALIVE_S,
        proxy: str | None = None,
    ) -> None:
        if not MIN_KEEPALIVE_S <= keepalive_s <= MAX_KEEPALIVE_S:
            raise InputError(f"keepalive_s must be from {MIN_KEEPALIVE_S} to {MAX_KEEPALIVE_S} seconds")
        token = _as_token(broker)
        if token.host is not None:
            raise InputError("this is a host's token, which cannot read forecasts; enroll a coordinator")
        try:
            self.name = check_id("fleet", fleet or token.fleet)
        except ValueError as error:
            raise InputError(str(error)) from None
        access = replace(token.access, proxy=proxy_from_setting(proxy)) if proxy else token.access
        if access.proxy and not access.tls:
            raise InputError(f"{access.url} would pass the proxy in clear; use wss:// or mqtts://")
        self.refused = 0
        """How many messages were not valid."""
        self._collector = RemoteCollector(collector, http_token or token.http_token) if collector else None
        self._timeout_s = timeout_s
        self._view = FleetView(time.time)
        self._events = EventSource(self._view, before_sweep=self._advance)
        self._clones = CloneDetector()
        self._belief = Belief(
            self._view,
            time.monotonic,
            keepalive_s,
            calls_roll=False,
            problem=_NOT_CONNECTED,
            silence=f"broker {access.url}: the connection has gone silent",
        )
        self._retained_at = 0.0
        """When the connection was made, or its last retained message came."""
        self._connection = Connection(
            access,
            # At QoS 0 the broker keeps nothing for us, and TCP loses nothing while the connection lasts.
            # Forecasts come last: a broker that drops standings then drops forecasts too, which shows.
            subscriptions=[(str(Topic(self.name, "+", leaf)), 0) for leaf in (STATUS, STANDING, FORECAST)],
            optional=[str(Topic(self.name, "+", STANDING))],  # the broker of version 0.1.0 refuses it
            on_message=self._receive,
            on_ready=self._on_ready,
            on_lost=self._on_lost,
            many_retained=True,
            max_retry_s=5,
            keepalive_s=int(keepalive_s),
        )
        self._view.staleness = self._staleness

    def __enter__(self) -> Self:
        return self.connect()

    def __exit__(self, *_: object) -> None:
        self.close()

    def connect(self) -> Self:
        """Connects and takes in what is known of the fleet, or raises `Failure`. Afterwards it reconnects by itself."""
        self._connection.start()
        try:
            self._await_retained()
            if self._collector and not self.complete:
                self._seed(self._collector)
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        self._events.close()
        self._connection.close()
        self._on_lost(_NOT_CONNECTED)

    @property
    def stale_reason(self) -> str | None:
        """Why the view is cut off from the fleet; None while it is live."""
        stale = self._staleness()
        return stale.reason if stale else None

    @property
    def stale_s(self) -> float:
        """For how long the view has been cut off; 0 while it is live."""
        stale = self._staleness()
        return stale.for_s if stale else 0.0

    @property
    def complete(self) -> bool:
        """False while the view is cut off, and until a large fleet has published once more."""
        with self._view.lock:
            self._advance()
            return self._belief.is_complete()

    def _staleness(self) -> Staleness | None:
        with self._view.lock:
            self._advance()
            return self._belief.staleness()

    def _advance(self) -> None:
        """A `Fleet` has no timer, so each question first tells its belief what time has brought."""
        with self._view.lock:
            self._belief.saw_all_until(self._connection.heard_at)
            if self._is_nothing_more_due():
                self._belief.caught_up()
            self._belief.advance()

    def pick(
        self,
        duration: str | float,
        *,
        count: int | None = None,
        min_chance: float = 0,
        min_cores: float = 0,
        label: str | None = None,
        replicas_for: float | None = None,
        correlation: float = DEFAULT_CORRELATION,
        checkpoint_cost: str | float = DEFAULT_CHECKPOINT_COST_S,
        tags: Iterable[str] = (),
        min_memory: str | float = 0,
        exclude: Iterable[str] = (),
        deadline: str | float | None = None,
        start: str | float | datetime | timedelta | None = None,
    ) -> Placement:
        """The `count` hosts (10 unless given) likeliest to stay idle for `duration`: seconds, or text like "4h".

        `label` matches a whole label in any case, with `*` for any text. With `replicas_for`, the answer is the
        fewest hosts of which one survives with that chance, given the `correlation` of their failures.
        A host must have all of `tags` and `min_memory` free (bytes, or text like "8G"), and not be in `exclude`.

        A job with a `deadline` may be suspended: its chance is that of `duration` of idle time before then. One with
        a `start` runs unbroken from then: "22:00", "6h", "best", a `datetime`, or seconds since 1970.
        """
        job = Job(
            duration_s=_seconds(duration),
            count=count,
            min_chance=min_chance,
            min_cores=min_cores,
            label=label,
            replicas_for=replicas_for,
            correlation=correlation,
            checkpoint_cost_s=_seconds(checkpoint_cost),
            tags=check_tags(tags or ()),
            min_memory_bytes=parse_size(min_memory) if isinstance(min_memory, str) else min_memory or 0,
            exclude=(exclude,) if isinstance(exclude, str) else tuple(exclude or ()),
            deadline_s=None if deadline is None else _seconds(deadline),
            start=_start_text(start),
        )
        return place(self._view, job, complete=self.complete)

    def assign(
        self, jobs: Iterable[Mapping[str, Any] | str | float], *, running: Mapping[str, float] | Iterable[Any] = ()
    ) -> Allocation:
        """Hosts for many jobs that start now. The longest get the safest hosts, and no host is overbooked.

        A job is a duration, or a mapping with `duration` and any of `id`, `cores`, `min_chance`, `min_memory`, `tags`
        and `exclude`. `running` maps hosts to their cores in use, or lists the assignments that still run.
        """
        return assign(self._view, jobs, running, complete=self.complete)

    def host(self, id: str) -> HostSummary | None:
        """One host, by its id or enrolled name; None if it is not in the view."""
        with self._view.lock:
            self._advance()
            row = rows_of(self._view, [id]).get(id)
            return None if row is None else summary_of(self._view, self._view.hosts[row])

    def hosts(self) -> tuple[HostSummary, ...]:
        """Every host in the view, by name, whatever its state."""
        with self._view.lock:
            self._advance()
            return tuple(list_hosts(self._view, limit=len(self._view))[1])

    def watch(self, *, timeout_s: float | None = None) -> Watch:
        """An iterator of each `Event` from now on. It ends with the fleet, or after `timeout_s` with no event."""
        return self._events.watch(timeout_s)

    def capacity(self) -> tuple[CapacityHour, ...]:
        """The idle cores expected in each of the next 48 hours."""
        return capacity(self._view)

    def _quiet_s(self) -> float:
        return time.monotonic() - self._retained_at

    def _is_nothing_more_due(self) -> bool:
        """When Mosquitto's queue overflows, it also drops the answer that marks the end."""
        is_settled = self._connection.caught_up.is_set() and self._quiet_s() >= _QUIET_S
        has_overflowed = self._belief.snapshot.may_have_overflowed() and self._quiet_s() >= _GRACE_S
        return is_settled or has_overflowed or not self._belief.snapshot.is_sent

    def _await_retained(self) -> None:
        connection = self._connection
        began_s = time.monotonic()
        while not (connection.ready.is_set() and self._is_nothing_more_due()):
            waited_s = time.monotonic() - began_s
            hopeless = connection.problem and (connection.connects == 0 or connection.refused) and waited_s > _GRACE_S
            if hopeless or waited_s > self._timeout_s:
                if connection.ready.is_set():
                    return
                raise Failure(connection.problem or f"broker {connection.access.url}: no answer; check the address")
            time.sleep(_POLL_S)

    def _seed(self, collector: RemoteCollector) -> None:
        """What came over MQTT meanwhile is newer, and stays."""
        view = self._view
        connects = self._connection.connects
        for page in collector.seed_pages():
            if page.fleet != self.name:
                raise InputError(f"collector {collector.url} serves the fleet {page.fleet!r}, not {self.name}")
            with view.lock:
                for standing in page.standings:
                    if standing.host not in view.standings.rows:
                        self._belief.take_standing(standing.host, standing, Delivery.RETAINED)
                for seed in page.hosts:
                    host = seed.status.host
                    payload = bytes(seed.forecast)
                    if view.presence(host) is None:
                        view.apply_status(seed.status)
                    if payload != b"null" and not view.issued_at(host):
                        self._apply(Topic(self.name, host, FORECAST), payload, Delivery.RETAINED)
        with view.lock:
            if connects == self._connection.connects:
                self._belief.saw_whole_fleet()

    def _on_ready(self) -> None:
        with self._view.lock:
            self._retained_at = time.monotonic()
            self._belief.connected(with_retained=not self._connection.resumed)

    def _on_lost(self, problem: str) -> None:
        with self._view.lock:
            self._advance()
            self._belief.disconnected(problem)

    def _receive(self, message: MQTTMessage) -> None:
        with self._view.lock:
            topic = parse_topic(message.topic)
            if topic is None:
                self.refused += 1
                return
            if message.retain:
                self._retained_at = time.monotonic()
            self._apply(topic, bytes(message.payload), Delivery.of(message.retain, message.dup))

    def _apply(self, topic: Topic, payload: bytes, delivery: Delivery) -> None:
        belief = self._belief
        host = topic.host
        try:
            if topic.leaf == STANDING:
                belief.take_standing(host, decode(Standing, topic, payload) if payload else None, delivery)
            elif topic.leaf == STATUS:
                self._apply_status(host, decode(Status, topic, payload) if payload else None, delivery)
            elif payload:
                self._apply_forecast(decode(Forecast, topic, payload), delivery)
            else:
                belief.take_cleared_forecast(host, delivery)
        except BadMessage:
            self.refused += 1

    def _apply_status(self, host: str, status: Status | None, delivery: Delivery) -> None:
        if status is None or status.forget:
            self._belief.take_cleared_status(host, delivery)
            self._clones.forget(host)
        else:
            self._belief.take_status(status, delivery)

    def _apply_forecast(self, forecast: Forecast, delivery: Delivery) -> None:
        host = forecast.host
        self._belief.take_forecast(forecast, delivery)
        now_s = time.monotonic()
        if delivery is Delivery.FIRST and self._clones.observe(host, forecast.run.id, forecast.issued_at, now_s):
            self._view.mark_clone(host, self._clones.remaining_s(host, now_s))


# For the Slurm bridge. These are functions so that they are no part of `Fleet`'s public surface.


def view_of(fleet: Fleet) -> FleetView:
    return fleet._view


def verdicts_of(fleet: Fleet, hosts: Mapping[str, str | None]) -> dict[str, Verdict]:
    """See `Belief.verdicts`."""
    with fleet._view.lock:
        fleet._advance()
        return fleet._belief.verdicts(hosts)
