"""Bounds the time and the memory that slow HTTP clients take, on every route. uvicorn waits for them for ever.

A connection is *waiting* while its client has yet to finish a request, or to take an answer. When too many wait, or
they hold too much, the one that has waited longest is closed. So stalled clients make room, and shut no newcomer out.
"""

import asyncio
from dataclasses import dataclass

import h11
import msgspec
from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_WAIT_S = 60
MAX_WAITING = 512
MAX_WAITING_BYTES = 64 * 2**20

_PROBLEM = msgspec.json.encode({"error": "the request took too long to arrive; send it again, or send less at a time"})
_TIMEOUT_ANSWER = (
    b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Type: application/json\r\n"
    b"Content-Length: %d\r\n\r\n%b" % (len(_PROBLEM), _PROBLEM)
)


@dataclass
class _Wait:
    timer: asyncio.TimerHandle
    held_bytes: int = 0


class _WaitingRoom:
    def __init__(self) -> None:
        self._waits: dict[_Protocol, _Wait] = {}
        """The longest first."""
        self._held_bytes = 0

    def hold(self, connection: "_Protocol", more_bytes: int) -> None:
        if connection not in self._waits:
            self._waits[connection] = _Wait(connection.loop.call_later(MAX_WAIT_S, connection.give_up))
        self._waits[connection].held_bytes += more_bytes
        self._held_bytes += more_bytes
        while len(self._waits) > MAX_WAITING:
            next(iter(self._waits)).give_up()
        while self._held_bytes > MAX_WAITING_BYTES:
            next(waiting for waiting, wait in self._waits.items() if wait.held_bytes).give_up()

    def release(self, connection: "_Protocol") -> None:
        if wait := self._waits.pop(connection, None):
            wait.timer.cancel()
            self._held_bytes -= wait.held_bytes


class _Protocol(H11Protocol):
    room: _WaitingRoom

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._note_wait()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self._note_wait(len(data))

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._note_wait()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._note_wait(self.transport.get_write_buffer_size())

    def resume_writing(self) -> None:
        super().resume_writing()
        self.room.release(self)
        self._note_wait()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.room.release(self)

    def give_up(self) -> None:
        self.room.release(self)
        if self.conn.our_state is h11.SEND_RESPONSE:  # the request has begun, and the answer has not
            self.transport.write(_TIMEOUT_ANSWER)
        self.transport.abort()

    def _note_wait(self, more_bytes: int = 0) -> None:
        awaits_request = self.conn.their_state in (h11.IDLE, h11.SEND_BODY)
        has_unsent = self.flow.write_paused or self.transport.is_closing()
        if self in self.connections and (awaits_request or has_unsent):
            self.room.hold(self, more_bytes)
        else:
            self.room.release(self)


def protocol_that_ends_stalls() -> type[asyncio.Protocol]:
    """For one server."""

    class Protocol(_Protocol):
        room = _WaitingRoom()

    return Protocol
