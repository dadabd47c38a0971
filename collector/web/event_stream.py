"""The fleet's events as server-sent events."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

import msgspec
from fastapi import HTTPException
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from idlecast.fleet.events import Event, EventSource, Watch

MEDIA_TYPE = "text/event-stream"
MAX_READERS = 100
POLL_EVERY_S = 0.1
COMMENT_EVERY_S = 5


def _encoded(event: Event) -> bytes:
    # With an id, a browser that reconnects says so, and is then told that it has missed something.
    return b"id: %d\ndata: %b\n\n" % (event.time, msgspec.json.encode(event))


async def _chunks(watch: Watch, first: bytes, is_allowed: Callable[[], bool]) -> AsyncIterator[bytes]:
    with watch:
        yield first
        commented_at = time.monotonic()
        while not watch.is_closed and is_allowed():
            if events := await run_in_threadpool(watch.waiting):  # it may wait for the view's lock
                yield b"".join(map(_encoded, events))
            elif time.monotonic() - commented_at > COMMENT_EVERY_S:
                commented_at = time.monotonic()
                yield b": still here\n\n"
            await asyncio.sleep(POLL_EVERY_S)


def event_stream(source: EventSource, missed: Event | None, is_allowed: Callable[[], bool]) -> StreamingResponse:
    """`is_allowed` is asked again and again, so that revoking a token ends its streams."""
    if source.readers() >= MAX_READERS:
        raise HTTPException(503, f"{MAX_READERS} event streams are open; close one, or read the broker with a Fleet")
    first = b": watching\n\n" + (_encoded(missed) if missed else b"")
    headers = {"X-Accel-Buffering": "no"}  # or nginx in front would hold events back
    return StreamingResponse(_chunks(source.watch(), first, is_allowed), media_type=MEDIA_TYPE, headers=headers)
