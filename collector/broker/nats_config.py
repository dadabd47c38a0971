"""The embedded broker's configuration. NATS reads JSON, which spares us quoting by hand."""

import json
import secrets
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from idlecast.collector.broker.logins import Logins, rights
from idlecast.protocol.access import DEFAULT_WEBSOCKET_PATH, Access
from idlecast.protocol.messages import MAX_BYTES
from idlecast.protocol.proxy import authority
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import InputError

SYSTEM_USER = "control.system"
STORE_USER = "control.store"
CONTROL_PASSWORD = secrets.token_urlsafe(24)
"""Of those two logins, with which this process supervises its broker. No enrolled login has a dot in its name."""
QUEUES = "$MQTT_msgs"
"""The stream that holds messages at QoS 1 until every subscriber has them."""
STREAM_LIMITS = {
    # A full topic drops its own oldest message, and never another topic's.
    QUEUES: {"max_msgs_per_subject": 1000},
    # Messages at QoS 2 wait here until their sender releases them, which it may never do. idlecast sends none.
    "$MQTT_qos2in": {"max_bytes": 16 * 2**20, "max_age": 300 * 10**9},  # in nanoseconds
}
MAX_UNACKNOWLEDGED = 512  # even the largest then stay under the 64 MiB at which NATS cuts a subscriber off

_MAX_PACKET_BYTES = MAX_BYTES + 1024  # with room for the topic
_ANONYMOUS = "anonymous"
_ANY_SIZE_BYTES = 2**50  # else the limit is a share of what happened to be free at the start
_UNUSED_PASSWORD = secrets.token_urlsafe(24)


def local_address(host: str) -> str:
    """The address by which this machine reaches a listener on `host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _check_host(flag: str, host: str) -> None:
    try:
        Access(f"mqtt://[{host}]" if ":" in host else f"mqtt://{host}")
    except InputError:
        raise InputError(f"{flag}: {host!r} is not a host name or an IP address; leave out any port") from None


class WebSocketListener(msgspec.Struct, frozen=True):
    """Always with TLS and a login, as any web page may open a WebSocket to loopback.

    `public_url` is the address of a reverse proxy in front, which has a certificate of its own.
    """

    host: str = "127.0.0.1"
    port: int = 0
    public_url: str | None = None

    def check(self) -> None:
        _check_host("--wss-host", self.host)
        try:
            fits = self.public_url is None or Access(self.public_url).websocket
        except InputError:
            fits = False
        if not fits:
            raise InputError("--wss-url is not a WebSocket address; write wss://HOST[:PORT][/PATH], with no login")

    def url(self, host: str) -> str:
        return f"wss://{authority(host, self.port)}{DEFAULT_WEBSOCKET_PATH}"


class Listener(NamedTuple):
    """Where the broker listens, and `public_host`, the name by which other machines reach it.

    It is stored as an array, whose length released versions check: add no field.
    """

    host: str = "127.0.0.1"
    port: int = 0
    public_host: str | None = None
    require_login: bool = False

    @property
    def secure(self) -> bool:
        """Whether TLS and a login are required. Beyond loopback they always are."""
        return self.require_login or not is_loopback(self.host)

    @property
    def local_host(self) -> str:
        return local_address(self.host)

    def check(self, websocket: WebSocketListener | None = None) -> None:
        _check_host("--mqtt-host", self.host or "localhost")
        _check_host("--public-host", self.public_host or "localhost")
        if websocket:
            websocket.check()
        elif self.public_host and not is_loopback(self.public_host) and not self.secure:
            raise InputError("--public-host needs --mqtt-host, such as 0.0.0.0, or --require-login behind a tunnel")

    def url(self, host: str) -> str:
        return f"{'mqtts' if self.secure else 'mqtt'}://{f'[{host}]' if ':' in host else host}:{self.port}"


def _permission(filters: list[str]) -> dict[str, list[str]]:
    subjects = [topic.translate(str.maketrans("/+#", ".*>")) for topic in filters]
    return {"allow": subjects} if subjects else {"deny": [">"]}


def nats_config(
    listener: Listener, logins: Logins, certificate: Path, websocket: WebSocketListener | None = None
) -> bytes:
    tls = {"cert_file": str(certificate), "key_file": str(certificate), "timeout": 10}
    # NATS also speaks its own protocol over a WebSocket, as the type WEBSOCKET, which no login is given.
    connection_types = ["MQTT", "MQTT_WS"] if websocket else ["MQTT"]
    users: list[dict[str, Any]] = []
    for name, login in logins.users.items():
        writes, reads = rights(name, login)
        permissions = {"publish": _permission(writes), "subscribe": _permission(reads)}
        user = {"user": name, "password": login.password, "permissions": permissions}
        users.append(user | {"allowed_connection_types": connection_types})
    control_login = {"password": CONTROL_PASSWORD, "allowed_connection_types": ["STANDARD"]}
    users.append({"user": STORE_USER, **control_login})
    mqtt: dict[str, Any] = {"host": listener.host, "port": listener.port, "max_ack_pending": MAX_UNACKNOWLEDGED}
    if listener.secure:
        mqtt["tls"] = tls
    else:
        # `no_auth_user` holds for MQTT over a WebSocket too; only the connection type keeps that out.
        users.append({"user": _ANONYMOUS, "password": _UNUSED_PASSWORD, "allowed_connection_types": ["MQTT"]})
        mqtt["no_auth_user"] = _ANONYMOUS
    if listener.secure or websocket:
        mqtt["authorization"] = {"timeout": 10}
    config = {
        "server_name": "idlecast",
        "listen": "127.0.0.1:-1",  # NATS's own port, which only the control logins may use
        "max_payload": _MAX_PACKET_BYTES,
        "max_connections": 1_000_000,
        "jetstream": {"max_file_store": _ANY_SIZE_BYTES, "limits": {"default_max_consumers": -1}},
        "authorization": {"users": users},
        "accounts": {"$SYS": {"users": [{"user": SYSTEM_USER, **control_login}]}},
        "mqtt": mqtt,
    }
    if websocket:
        config["websocket"] = {"host": websocket.host, "port": websocket.port, "tls": tls, "handshake_timeout": "10s"}
    return json.dumps(config, indent=1, ensure_ascii=False).encode()
