"""The embedded broker's configuration. NATS reads JSON, which spares us quoting by hand."""

import json
import secrets
from pathlib import Path
from typing import Any, NamedTuple

from idlecast.collector.broker.logins import Logins, rights
from idlecast.protocol.access import Access
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import InputError

_ANONYMOUS = "anonymous"
_ANY_SIZE_BYTES = 2**50  # else the limit is a share of what happened to be free at the start
_UNUSED_PASSWORD = secrets.token_urlsafe(24)


class Listener(NamedTuple):
    """Where the broker listens, and `public_host`, the name by which other machines reach it."""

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
        return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)

    def check(self) -> None:
        for flag, host in (("--mqtt-host", self.host), ("--public-host", self.public_host)):
            try:
                Access(self.url(host or "localhost").rpartition(":")[0])
            except InputError:
                raise InputError(f"{flag}: {host!r} is not a host name or an IP address; leave out any port") from None
        if self.public_host and not is_loopback(self.public_host) and not self.secure:
            raise InputError("--public-host needs --mqtt-host, such as 0.0.0.0, or --require-login behind a tunnel")

    def url(self, host: str) -> str:
        return f"{'mqtts' if self.secure else 'mqtt'}://{f'[{host}]' if ':' in host else host}:{self.port}"


def _permission(filters: list[str]) -> dict[str, list[str]]:
    subjects = [topic.translate(str.maketrans("/+#", ".*>")) for topic in filters]
    return {"allow": subjects} if subjects else {"deny": [">"]}


def nats_config(listener: Listener, logins: Logins, certificate: Path) -> bytes:
    users: list[dict[str, Any]] = []
    for name, login in logins.users.items():
        writes, reads = rights(name, login)
        permissions = {"publish": _permission(writes), "subscribe": _permission(reads)}
        users.append({"user": name, "password": login.password, "permissions": permissions})
    mqtt: dict[str, Any] = {"host": listener.host, "port": listener.port, "max_ack_pending": 4096}
    if listener.secure:
        mqtt["tls"] = {"cert_file": str(certificate), "key_file": str(certificate), "timeout": 10}
        mqtt["authorization"] = {"timeout": 10}
    else:
        users.append({"user": _ANONYMOUS, "password": _UNUSED_PASSWORD})
        mqtt["no_auth_user"] = _ANONYMOUS
    config = {
        "server_name": "idlecast",
        "listen": "127.0.0.1:-1",  # NATS's own port cannot be turned off; no login may use it
        "max_connections": 1_000_000,
        "jetstream": {"max_file_store": _ANY_SIZE_BYTES, "limits": {"default_max_consumers": -1}},
        "authorization": {"users": [user | {"allowed_connection_types": ["MQTT"]} for user in users]},
        "mqtt": mqtt,
    }
    return json.dumps(config, indent=1, ensure_ascii=False).encode()
