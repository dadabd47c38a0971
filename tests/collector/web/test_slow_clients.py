"""Clients that stall or send much, over real sockets, beside one that behaves."""

import json
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from idlecast.collector.web import api, stalls
from idlecast.fleet import assignment, booking
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until


def head(method, route, body_bytes):
    return f"{method} {route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {body_bytes}\r\n\r\n".encode()


@pytest.fixture
def stall(collector):
    """Sends the bytes on a new connection, and leaves it open."""
    with ExitStack() as stack:

        def send(content):
            link = stack.enter_context(socket.create_connection(("127.0.0.1", collector.http.base_url.port), 60))
            link.sendall(content)
            return link

        yield send


def said_until_closed(link):
    said = b""
    with suppress(ConnectionResetError):
        while part := link.recv(65536):
            said += part
    return said


def is_open(link):
    return not select.select([link], [], [], 0)[0]


def test_every_kind_of_stall_is_ended_in_time_and_a_quiet_event_stream_is_not(collector, stall, monkeypatch, caplog):
    stream = stall(head("GET", "/api/v1/events", 0))
    assert b"200 OK" in stream.recv(65536)
    monkeypatch.setattr(stalls, "MAX_WAIT_S", 0.5)
    silent = [stall(b""), stall(b"GET /healthz HTTP/1.1\r\nHo")]
    readers = [stall(head("POST", route, 99) + b"{") for route in ("/api/v1/assign", "/login")]
    others = [stall(head("GET", route, 99) + b"{") for route in ("/healthz", "/api/v1/events", "/nowhere")]
    assert [said_until_closed(link) for link in silent] == [b"", b""]
    for answer in map(said_until_closed, readers):
        assert answer.startswith(b"HTTP/1.1 408") and "too long" in json.loads(answer.split(b"\r\n\r\n")[1])["error"]
    assert all(answer and b"408" not in answer[:12] for answer in map(said_until_closed, others))
    collector.send(sample_forecast("arriving"))
    wait_until(lambda: b"arriving" in stream.recv(65536))
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize(("limit", "most"), [("MAX_WAITING_BYTES", 350_000), ("MAX_WAITING", 4)])
def test_the_longest_stalled_make_room_for_an_honest_coordinator(collector, stall, monkeypatch, limit, most):
    monkeypatch.setattr(stalls, limit, most)
    links = [stall(head("POST", "/api/v1/assign", 10**6) + b" " * 100_000) for _ in range(8)]
    wait_until(lambda: sum(map(is_open, links)) <= 4)
    batch = json.dumps({"jobs": ["1h"]}).encode().ljust(100_000)
    assert collector.http.post("/api/v1/assign", content=batch).status_code == 200
    assert is_open(links[-1]) and not is_open(links[0])


def test_an_answer_that_is_not_taken_is_given_up(collector, stall, monkeypatch):
    given_up = threading.Event()
    give_up = stalls._Protocol.give_up
    monkeypatch.setattr(stalls._Protocol, "give_up", lambda self: (give_up(self), given_up.set()))
    monkeypatch.setattr(stalls, "MAX_WAITING_BYTES", 2**20)
    monkeypatch.setattr(api, "generate_latest", lambda registry: bytes(2**25))
    link = stall(head("GET", "/metrics", 0))
    assert given_up.wait(30)
    assert len(said_until_closed(link)) < 2**25


def test_a_long_batch_holds_up_no_pick_no_forecast_and_no_small_batch(collector, monkeypatch):
    begun, may_end = threading.Event(), threading.Event()
    book = booking.Booking.book

    def slow_book(self, ranking, job, *more):
        if job.tags:
            begun.set()
            may_end.wait(0.05)
        return book(self, ranking, job, *more)

    monkeypatch.setattr(booking.Booking, "book", slow_book)
    monkeypatch.setattr(assignment, "_JOBS_A_STEP", 1)
    jobs = [{"duration": "1h", "tags": [f"tag-{number}"]} for number in range(2000)]
    body = json.dumps({"jobs": jobs}).encode().ljust(2**21)
    monkeypatch.setattr(api, "MAX_QUEUED_BYTES", 2**21)
    with ThreadPoolExecutor(1) as pool:
        long_batch = pool.submit(collector.http.post, "/api/v1/assign", content=body)
        assert begun.wait(60)
        collector.send(sample_forecast("new"))
        wait_until(lambda: collector.http.get("/api/v1/pick?duration=1h").json()["hosts"])
        assert collector.http.post("/api/v1/assign", json={"jobs": ["1h"]}).json()["placed"] == 1
        refused = collector.http.post("/api/v1/assign", content=body)
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
        assert not long_batch.done()
        may_end.set()
        assert long_batch.result().json()["placed"] == 0
