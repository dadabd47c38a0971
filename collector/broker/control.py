"""Asks the embedded broker how it is, and tells it what to do, through NATS's own port on loopback.

These answers are the broker's own word. Its log is not, as it quotes whatever strangers send.
NATS's client library needs an event loop, and all that is wanted of it here is one request and its reply.
"""

import json
import socket
from collections.abc import Callable
from typing import Any

from idlecast.collector.broker.nats_config import (
    CONTROL_PASSWORD,
    MAX_UNACKNOWLEDGED,
    QUEUES,
    STORE_USER,
    STREAM_LIMITS,
    SYSTEM_USER,
)

_POLL_S = 0.1
_INBOX = "_INBOX.idlecast"


class ControlError(Exception):
    """The broker gave no answer, or refused."""


class Control:
    """A request waits for its answer until `give_up` says so."""

    def __init__(self, port: int, give_up: Callable[[], bool]) -> None:
        self._port = port
        self._give_up = give_up

    def reload(self) -> None:
        """Returns once the configuration is in force, and the connections that it no longer allows are closed."""
        server_id = self._request(SYSTEM_USER, "$SYS.REQ.SERVER.PING.IDZ")["id"]
        self._request(SYSTEM_USER, f"$SYS.REQ.SERVER.{server_id}.RELOAD")

    def store_fault(self) -> str | None:
        """NATS keeps a stream's first write error for good, and goes on running.

        A consumer's errors do not count, as clients make and remove consumers.
        """
        health = self._request(SYSTEM_USER, "$SYS.REQ.SERVER.PING.HEALTHZ", {"details": True})["data"]
        faults = (error for error in health.get("errors", ()) if error["type"] in ("JETSTREAM", "STREAM"))
        return next((str(fault["error"]) for fault in faults), None)

    def limit_streams(self) -> bool:
        """False while there are no streams yet. NATS makes them, with no limits, for its first MQTT client."""
        existing = self._request(STORE_USER, "$JS.API.STREAM.LIST")["streams"] or ()
        configs = {stream["config"]["name"]: stream["config"] for stream in existing}
        if not STREAM_LIMITS.keys() <= configs.keys():
            return False
        for name, limits in STREAM_LIMITS.items():
            if configs[name] | limits != configs[name]:
                self._request(STORE_USER, f"$JS.API.STREAM.UPDATE.{name}", configs[name] | limits)
        return True

    def narrow_old_sessions(self) -> None:
        """A session keeps the window that it began with. NATS would hold back for 30 s what exceeds today's."""
        offset = 0
        while page := self._request(STORE_USER, f"$JS.API.CONSUMER.LIST.{QUEUES}", {"offset": offset})["consumers"]:
            offset += len(page)
            for consumer in page:
                if consumer["config"]["max_ack_pending"] > MAX_UNACKNOWLEDGED:
                    config = consumer["config"] | {"max_ack_pending": MAX_UNACKNOWLEDGED}
                    subject = f"$JS.API.CONSUMER.CREATE.{QUEUES}.{consumer['name']}"
                    self._request(STORE_USER, subject, {"stream_name": QUEUES, "config": config, "action": "update"})

    def _request(self, user: str, subject: str, content: object = None) -> dict[str, Any]:
        login = {"user": user, "pass": CONTROL_PASSWORD, "verbose": False}
        body = "" if content is None else json.dumps(content)
        lines = [f"CONNECT {json.dumps(login)}", f"SUB {_INBOX} 1", f"PUB {subject} {_INBOX} {len(body)}", body]
        try:
            with socket.create_connection(("127.0.0.1", self._port), timeout=5) as link:
                link.sendall("".join(f"{line}\r\n" for line in lines).encode())
                reply: dict[str, Any] = json.loads(self._read_reply(link))
        except OSError as error:
            raise ControlError(f"it does not answer ({error})") from None
        if "error" in reply:
            raise ControlError(reply["error"].get("description"))
        return reply

    def _read_reply(self, link: socket.socket) -> bytes:
        """It is `MSG subject id size`, a line break and that many bytes. Other lines may come first."""
        link.settimeout(_POLL_S)
        unread = b""
        while not self._give_up():
            line, is_whole, rest = unread.partition(b"\r\n")
            if is_whole and not line.startswith(b"MSG "):
                if line.startswith(b"-ERR"):
                    raise ControlError(line.decode(errors="replace"))
                if line == b"PING":
                    link.sendall(b"PONG\r\n")
                unread = rest
            elif is_whole and len(rest) >= (size := int(line.split()[-1])):
                return rest[:size]
            else:
                unread += _receive(link)
        raise ControlError("it does not answer")


def _receive(link: socket.socket) -> bytes:
    try:
        received = link.recv(65536)
    except TimeoutError:
        return b""
    if not received:
        raise ConnectionError("the connection was closed")
    return received
