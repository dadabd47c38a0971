"""The one wrapper around paho. It keeps a connection up from a thread of its own, whatever the broker does."""

import logging
import random
import secrets
import selectors
import ssl
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from idlecast.protocol import transport
from idlecast.protocol.access import Access
from idlecast.protocol.topics import ROOT
from idlecast.runtime.errors import Failure
from idlecast.runtime.settings import DEFAULT_KEEPALIVE_S, LONGEST_RETRY_S

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.25
STABLE_AFTER_S = 10
"""A connection that ends sooner counts as a failed attempt, so a broker that accepts and drops is not hammered."""
HEARTBEATS_PER_KEEPALIVE = 4
MAX_INFLIGHT = 200
FIRST_SILENCE_S = 20
WAKES_PER_KEEPALIVE = 5
"""A ping that is due waits for the next wake, so it leaves within 1.2 keepalives of the 1.5 that a broker allows."""


def _nothing(*_: object) -> None:
    return None


class _QuietClient(Client):
    """paho's thread wakes each second only to see whether a ping is due. Traffic either way wakes it at once."""

    def loop_forever(self, timeout: float = 1.0, retry_first_connection: bool = False) -> MQTTErrorCode:
        return super().loop_forever(self.keepalive / WAKES_PER_KEEPALIVE, retry_first_connection)


class Connection:
    """Callbacks run on the connection's thread, and an exception in one is logged, not fatal.

    Each attempt uses a fresh paho client, so nothing queued for a dead connection is sent on the next.
    `will` gives the topic and payload of the retained last will, and is asked again before each attempt.
    `on_ready` runs after each connect, once every subscription that is not `optional` is granted, and `on_lost`
    with the problem, each time that the connection ends or an attempt fails. A `session` is the secret client id
    of a persistent session; its subscriptions are renewed only if the broker lost them, or with `resubscribe`.

    NATS cuts off a subscriber to whom it owes too many retained messages, but keeps its session. So after two such
    cuts the session is resumed as it is, and `many_retained` takes one up for that. A resumed session that stays
    silent may have no subscription after all, and subscribes again.

    The broker sends the will after 1.5 times `keepalive_s` of silence, and this side gives a silent link up after at
    most 2.4 times it. With `many_retained`, it also asks the broker for signs of life, which `heard_at` records.
    """

    def __init__(
        self,
        access: Access,
        *,
        subscriptions: Sequence[tuple[str, int]] = (),
        optional: Collection[str] = (),
        on_message: Callable[[MQTTMessage], None] = _nothing,
        on_ready: Callable[[], None] = _nothing,
        on_lost: Callable[[str], None] = _nothing,
        will: Callable[[], tuple[str, bytes]] | None = None,
        session: str | None = None,
        resubscribe: bool = False,
        many_retained: bool = False,
        max_retry_s: float = LONGEST_RETRY_S,
        keepalive_s: int = DEFAULT_KEEPALIVE_S,
    ) -> None:
        self.access = access
        self.subscriptions = list(subscriptions)
        self.resubscribe = resubscribe
        self.ready = threading.Event()
        self.caught_up = threading.Event()
        """With `many_retained` or a `session`: the broker has sent the retained messages that it is going to send."""
        self.problem: str | None = None
        """Why the connection is down, in plain words."""
        self.connects = 0
        self.keepalive_s = keepalive_s
        self.heard_at = time.monotonic()
        """When the broker last sent a message or a sign of life, by the monotonic clock."""
        self.refused = False
        """Whether the broker refused the last subscription."""
        self._optional = optional
        self._on_message = on_message
        self._on_ready = on_ready
        self._on_lost = on_lost
        self._will = will
        self._client_id = session or secrets.token_hex(11)
        self._persistent = session is not None
        self._max_retry_s = max_retry_s
        self._many_retained = many_retained
        self._times_cut_off = 0
        self._subscribed_at: float | None = None
        self._silent_since: float | None = None
        self._silence_s = FIRST_SILENCE_S
        self._client: Client | None = None
        self._network: threading.Thread | None = None
        self._tls: ssl.SSLContext | None = None
        self._closing = threading.Event()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._reconnect_until_closed, name="mqtt", daemon=True)

    @property
    def resumed(self) -> bool:
        """Whether this connection took its subscriptions over from the session, and so gets no retained messages."""
        return self._subscribed_at is None

    def start(self) -> None:
        self._thread.start()

    def start_or_fail(self, timeout_s: float) -> None:
        """For a command that has no use for retrying: returns once ready, or fails with the first problem."""
        self.start()
        deadline_s = time.monotonic() + timeout_s
        while not self.ready.wait(0.02):
            if self.problem or time.monotonic() > deadline_s:
                raise Failure(self.problem or f"broker {self.access.url} does not answer; check its address")

    def close(self) -> None:
        """Disconnects cleanly, so the broker does not send the will."""
        self._closing.set()
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join(3)

    def reconnect(self, cause: str) -> None:
        """Gives up a connection that looks well but delivers nothing."""
        if self.ready.is_set():
            self._fail(cause)

    def has_backlog(self) -> bool:
        """Whether the broker has sent something that has not been read yet."""
        client = self._client
        link = client.socket() if client else None
        if link is None:
            return False
        with suppress(OSError, ValueError), selectors.DefaultSelector() as selector:  # it may just have been closed
            selector.register(link.fileno(), selectors.EVENT_READ)
            return bool(selector.select(0))
        return False

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, qos: int = 1) -> MQTTMessageInfo | None:
        """Sends only while connected, as paho would otherwise queue without limit. None means not sent."""
        client = self._client
        if client is None or not self.ready.is_set():
            return None
        info = client.publish(topic, payload, qos, retain)
        return info if info.rc == MQTTErrorCode.MQTT_ERR_SUCCESS else None

    def deliver(self, topic: str, payload: bytes, *, retain: bool = False, timeout_s: float = 3) -> bool:
        """Publishes and waits until the broker has it. Not for use in a callback."""
        info = self.publish(topic, payload, retain=retain)
        if info is None:
            return False
        try:
            info.wait_for_publish(timeout_s)
            return info.is_published()
        except RuntimeError:
            return False

    def _reconnect_until_closed(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._closing.is_set():
            connects = self.connects
            began_at = time.monotonic()
            try:
                self._serve_once()
            except (OSError, ValueError) as error:
                self._report(transport.explain_failure(error, self.access))
            was_stable = self.connects > connects and time.monotonic() - began_at >= STABLE_AFTER_S
            retry_s = FIRST_RETRY_S if was_stable else min(2 * retry_s, self._max_retry_s)
            self._closing.wait(retry_s * random.uniform(0.5, 1))  # jitter, or a whole fleet returns at once

    def _new_client(self) -> Client:
        client = _QuietClient(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=not self._persistent,
            transport="websockets" if self.access.websocket else "tcp",
            reconnect_on_failure=False,
        )
        client.max_inflight_messages = MAX_INFLIGHT
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        client.on_unsubscribe = self._answered
        client.on_message = self._received
        client.on_disconnect = self._disconnected
        if self.access.username is not None:
            client.username_pw_set(self.access.username, self.access.password)
        if self._will:
            client.will_set(*self._will(), qos=1, retain=True)
        return client

    def _serve_once(self) -> None:
        client = self._new_client()
        self._ended.clear()
        self.caught_up.clear()
        self._subscribed_at = None
        self._silent_since = None
        self._network = None
        if self.access.tls and self._tls is None:
            self._tls = ssl.create_default_context(cadata=self.access.ca_pem)
        transport.connect(client, self.access, self._tls, self.keepalive_s)
        self._client = client
        client.loop_start()
        self._watch(client)
        if self._subscribed_at is not None and not self.refused:
            self._times_cut_off = 0 if self.caught_up.is_set() else self._times_cut_off + 1
            self._persistent |= self._many_retained and self._times_cut_off > 0
        self.ready.clear()
        self._client = None
        client.disconnect()
        if self._network:
            self._network.join(2)  # not loop_stop(), which blocks on an unacknowledged message
        if left_open := client.socket():
            left_open.close()
        if self.problem is None and not self._closing.is_set():  # it became ready just as it was given up
            self._report("the connection was lost; retrying")

    def _watch(self, client: Client) -> None:
        """Returns once the connection has ended, or should."""
        every_s = self.keepalive_s / HEARTBEATS_PER_KEEPALIVE if self._many_retained else FIRST_SILENCE_S / 2
        began_at = time.monotonic()
        while not self._closing.is_set() and not self._ended.wait(every_s):
            now = time.monotonic()
            if self._network is None:
                if now - began_at > self.keepalive_s:
                    self._fail("it accepts the connection but does not answer; retrying")
            elif not self._network.is_alive():  # a broken packet can end paho's thread without any callback
                self._fail("the connection was lost; retrying")
            elif self._silent_since is not None and now - self._silent_since > self._silence_s:
                self._silence_s *= 4
                self._subscribe(client)
            elif self._many_retained and self.ready.is_set():
                self._ask_for_sign_of_life(client)

    @staticmethod
    def _ask_for_sign_of_life(client: Client) -> None:
        """No filter of ours, but every login may ask, and the answer queues behind all that the broker owes us."""
        client.unsubscribe(f"{ROOT}/end-of-retained")

    def _answered(self, *_: object) -> None:
        self.heard_at = time.monotonic()
        if not self.resumed:
            self.caught_up.set()

    def _report(self, cause: str) -> None:
        problem = f"broker {self.access.url}: {cause}"
        if problem != self.problem and not self._closing.is_set():
            log.warning("%s", problem)
        self.problem = problem
        self._call_safely(self._on_lost, problem)

    def _connected(self, client: Client, _: Any, flags: ConnectFlags, code: ReasonCode, __: Any) -> None:
        self._network = threading.current_thread()
        if code.is_failure:
            login = str(code) in ("Not authorized", "Bad user name or password")
            self._fail("it refused the login; ask for a new token" if login else f"it refused to connect ({code})")
        elif self.subscriptions and (self.refused or not flags.session_present or self._should_resubscribe()):
            self.connects += 1
            self._subscribe(client)
        else:
            self.connects += 1
            self._silent_since = time.monotonic() if self.subscriptions else None
            self._became_ready()

    def _should_resubscribe(self) -> bool:
        return (self.resubscribe or self._many_retained) and self._times_cut_off < 2

    def _subscribe(self, client: Client) -> None:
        self._subscribed_at = time.monotonic()
        self._silent_since = None
        client.subscribe(self.subscriptions)

    def _subscribed(self, client: Client, _: Any, __: int, codes: list[ReasonCode], ___: Any) -> None:
        refused = [topic for (topic, _), code in zip(self.subscriptions, codes, strict=False) if code.is_failure]
        refused = [topic for topic in refused if topic not in self._optional]
        self.refused = bool(refused)
        if refused:
            self._closing.wait(min(self._max_retry_s, 2) * (self.problem is not None))  # do not hammer it
            self._fail(f"it refused the subscription to {refused[0]}; check the fleet and this login's rights")
        else:
            if self._many_retained or self._persistent:
                self._ask_for_sign_of_life(client)
            self._became_ready()

    def _fail(self, cause: str) -> None:
        self._report(cause)
        self._ended.set()

    def _became_ready(self) -> None:
        if self.problem:
            log.info("connected to broker %s", self.access.url)
        self.problem = None
        self.heard_at = time.monotonic()
        self.ready.set()
        self._call_safely(self._on_ready)

    def _received(self, client: Client, _: Any, message: MQTTMessage) -> None:
        self._silent_since = None
        self.heard_at = time.monotonic()
        self._call_safely(self._on_message, message)

    def _disconnected(self, client: Client, _: Any, __: DisconnectFlags, code: ReasonCode, ___: Any) -> None:
        if client is self._client and not self._ended.is_set():
            self.ready.clear()
            if str(code) == "Keep alive timeout":
                self._fail("the connection has gone silent; retrying")
            elif self.access.websocket and self._network is None:  # NATS takes a WebSocket on any path
                self._fail(f"its WebSocket does not answer in MQTT; {transport.CHECK_THE_PATH}")
            else:
                self._fail("the connection was lost; retrying")

    @staticmethod
    def _call_safely(callback: Callable[..., None], *arguments: object) -> None:
        try:
            callback(*arguments)
        except Exception as error:  # it would kill paho's thread while the connection still looked up
            log.error("handling an MQTT event failed: %r", error)
