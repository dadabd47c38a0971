"""The routes for programs. FastAPI checks the requests; msgspec writes the answers and their schemas."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel, ConfigDict, Field

from idlecast.collector.core import Core
from idlecast.collector.host_detail import HostDetail, detail_of
from idlecast.collector.web import event_stream
from idlecast.collector.web.guard import Guard
from idlecast.collector.web.metrics import registry_of
from idlecast.fleet.assignment import Allocation, JobRequest, RunningJob, assign
from idlecast.fleet.capacity import CapacityHour
from idlecast.fleet.events import Event
from idlecast.fleet.job import DEFAULT_CHECKPOINT_COST_S, MAX_COUNT, Job
from idlecast.fleet.listing import HostSummary, list_hosts
from idlecast.fleet.placement import Placement, place
from idlecast.fleet.replicas import DEFAULT_CORRELATION
from idlecast.fleet.sizes import parse_size
from idlecast.fleet.standings import FleetHorizon
from idlecast.fleet.view import CONDITIONS, HostStatus, state_and_status
from idlecast.models.history import StateName
from idlecast.protocol.messages import Status
from idlecast.protocol.seed import MAX_SEED_PAGE, Seed, SeedPage
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

MAX_PAGE = 1000
MAX_BODY_BYTES = 16 * 2**20
MAX_QUEUED_BYTES = 3 * MAX_BODY_BYTES
_LARGE_BODY_BYTES = 2**20


@dataclass(frozen=True)
class Health:
    status: Literal["ok", "degraded"]
    broker: Literal["connected", "disconnected"]
    storage: Literal["ok", "failing"]
    delivery: Literal["ok", "failing"]
    """Whether messages get through the broker to the collector."""


@dataclass(frozen=True)
class HostPage:
    """`total` hosts match. `next` is the address of the next page, or null on the last."""

    fleet: str
    now: int
    total: int
    next: str | None
    hosts: list[HostSummary]
    stale_reason: str | None = None
    stale_s: float = 0


@dataclass(frozen=True)
class Capacity:
    hours: tuple[CapacityHour, ...]
    stale_reason: str | None = None
    stale_s: float = 0


@dataclass(frozen=True)
class FleetRecord:
    """Promised against achieved. `promise_breakers` lists the first 1,000 of the hosts that `break_promises`."""

    horizons: tuple[FleetHorizon, ...]
    break_promises: int
    promise_breakers: list[str]


@dataclass(frozen=True)
class Problem:
    """Names the cause and the fix."""

    error: str


class Batch(msgspec.Struct, forbid_unknown_fields=True):
    """A job may be just its duration. `running` lists jobs, or maps each host to its cores in use."""

    jobs: list[JobRequest | str | float]
    running: list[RunningJob] | dict[str, float] = []


SCHEMAS = (Health, HostPage, HostDetail, Placement, Capacity, FleetRecord, SeedPage, Batch, Allocation, Event, Problem)


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)  # a misspelt filter must not pass for none


class HostsQuery(_Strict):
    search: str = Field("", max_length=200, description="Any part of a name, a label or an id")
    state: StateName | None = None
    status: HostStatus | None = None
    offset: int = Field(0, ge=0, le=10**9)
    limit: int = Field(100, ge=1, le=MAX_PAGE)


class PickQuery(_Strict):
    duration: str = Field(description="The job's length, such as 90m or 4h")
    count: int | None = Field(None, ge=1, le=MAX_COUNT, description="The most hosts to name")
    min_chance: float = Field(0, ge=0, le=1)
    min_cores: float = Field(0, ge=0)
    label: str | None = Field(None, description="The whole label, in any case; * stands for any text")
    tag: list[str] = Field([], description="A tag that a host must have; may be repeated")
    min_memory: str = Field("0", description="The least free memory, such as 8G")
    exclude: list[str] = Field([], description="A host's id or name to leave out; may be repeated")
    deadline: str | None = Field(None, description="For a job that may be suspended: the time by which it must end")
    start: str | None = Field(None, description="For a later job: 22:00+01:00, 6h, a date and time, or best")
    replicas_for: float | None = Field(None, gt=0, lt=1, description="The chance wanted that one copy survives")
    correlation: float = Field(DEFAULT_CORRELATION, ge=0, le=1, description="How much hosts fail together")
    checkpoint_cost: str = Field(f"{DEFAULT_CHECKPOINT_COST_S:.0f}s", description="The time that a checkpoint takes")


class SeedQuery(_Strict):
    after: str = Field("", max_length=64, description="`after` of the page before")
    limit: int = Field(MAX_SEED_PAGE, ge=1, le=MAX_SEED_PAGE)


def json_response(content: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(content), status, media_type="application/json")


def _content(shape: type, media_type: str = "application/json") -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{shape.__name__}"}
    return {"description": shape.__name__, "content": {media_type: {"schema": schema}}}


def _answers(kind: type, other: tuple[int | str, type] = ("4XX", Problem)) -> dict[int | str, dict[str, Any]]:
    return {status: _content(shape) for status, shape in ((200, kind), other)}


async def _body_of(request: Request) -> bytes:
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_BODY_BYTES:
            raise HTTPException(413, f"the batch is over {MAX_BODY_BYTES >> 20} MiB; send fewer jobs at a time")
    return bytes(body)


class _BatchQueue:
    """Bounds the batches at work, which take many times their size in memory, and the bytes of those that wait."""

    def __init__(self, at_once: int) -> None:
        self._at_work = asyncio.Semaphore(at_once)
        self._bytes = 0

    @asynccontextmanager
    async def admitting(self, body_bytes: int) -> AsyncIterator[None]:
        if self._bytes + body_bytes > MAX_QUEUED_BYTES:
            raise HTTPException(503, "too many batches are waiting; send this one again shortly", {"Retry-After": "1"})
        self._bytes += body_bytes
        try:
            async with self._at_work:
                yield
        finally:
            self._bytes -= body_bytes


def _allocate(core: Core, body: bytes) -> Response:
    try:
        batch = msgspec.json.decode(body, type=Batch)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f'{str(error)[:300]}; send JSON like {{"jobs": [{{"duration": "4h", "cores": 2}}]}}') from None
    core.standings.read_roster()
    return json_response(assign(core.view, batch.jobs, batch.running, turn=core.read_turns.turn))


def api_routes(core: Core, guard: Guard) -> APIRouter:
    router = APIRouter(default_response_class=Response)
    registry = registry_of(core)
    small_batches = _BatchQueue(at_once=4)
    large_batches = _BatchQueue(at_once=1)

    @router.get("/healthz", responses=_answers(Health, (503, Health)), openapi_extra={"security": []})
    async def health() -> Response:
        """503 while messages do not get through the broker, or the database cannot be written."""
        delivering = core.broker_problem() is None
        writing = core.writer.problem is None and core.alive()
        well = delivering and writing
        report = Health(
            status="ok" if well else "degraded",
            broker="connected" if core.connection.ready.is_set() else "disconnected",
            storage="ok" if writing else "failing",
            delivery="ok" if delivering else "failing",
        )
        return json_response(report, 200 if well else 503)

    @router.get("/metrics")
    def metrics() -> Response:
        """In Prometheus' text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @router.get("/api/v1/hosts", responses=_answers(HostPage))
    def hosts(request: Request, query: Annotated[HostsQuery, Query()]) -> Response:
        """The hosts, by name or label and then by id."""
        core.standings.read_roster()
        among = [
            condition
            for condition in CONDITIONS
            for state, status in [state_and_status(condition)]
            if query.state in (None, state) and query.status in (None, status)
        ]
        with core.read_turns.turn():
            total, page = list_hosts(
                core.view, search=query.search, among=among, offset=query.offset, limit=query.limit
            )
        after = query.offset + query.limit
        following = (
            f"{request.url.path}?{request.url.include_query_params(offset=after).query}" if after < total else None
        )
        stale = core.view.staleness() or ()
        return json_response(HostPage(core.settings.fleet, int(core.view.now_s()), total, following, page, *stale))

    @router.get("/api/v1/hosts/{id}", responses=_answers(HostDetail))
    def host(id: str, _: Annotated[_Strict, Query()]) -> Response:
        """One host, by its id or name, with its forecast, its recent history and the collector's scores of it."""
        return json_response(known_host(core, id))

    @router.get("/api/v1/pick", responses=_answers(Placement))
    def pick(query: Annotated[PickQuery, Query()]) -> Response:
        """The hosts likeliest to stay idle for a job."""
        job = Job(
            duration_s=parse_duration(query.duration),
            checkpoint_cost_s=parse_duration(query.checkpoint_cost),
            tags=tuple(query.tag),
            min_memory_bytes=parse_size(query.min_memory),
            exclude=tuple(query.exclude),
            deadline_s=None if query.deadline is None else parse_duration(query.deadline),
            **query.model_dump(exclude={"duration", "checkpoint_cost", "tag", "min_memory", "exclude", "deadline"}),
        )
        core.standings.read_roster()
        with core.read_turns.turn():
            return json_response(place(core.view, job))

    @router.post("/api/v1/assign", responses=_answers(Allocation), openapi_extra={"requestBody": _content(Batch)})
    async def assign_jobs(request: Request, _: Annotated[_Strict, Query()]) -> Response:
        """Hosts for a batch of jobs. It reserves nothing: give what still runs with the next batch."""
        body = await _body_of(request)
        async with (large_batches if len(body) > _LARGE_BODY_BYTES else small_batches).admitting(len(body)):
            return await run_in_threadpool(_allocate, core, body)

    @router.get("/api/v1/events", responses=_answers(Event) | {200: _content(Event, event_stream.MEDIA_TYPE)})
    def events(request: Request, _: Annotated[_Strict, Query()]) -> Response:
        """Server-sent events, each with an Event as its data, from now on."""
        missed = Event("missed", core.view.now_s()) if "last-event-id" in request.headers else None
        return event_stream.event_stream(core.events, missed, partial(guard.still_allows, request))

    @router.get("/api/v1/capacity", responses=_answers(Capacity))
    def expected_capacity(_: Annotated[_Strict, Query()]) -> Response:
        """The idle cores expected in each of the next 48 hours."""
        return json_response(Capacity(core.capacity(), *(core.view.staleness() or ())))

    @router.get("/api/v1/audit", responses=_answers(FleetRecord))
    def audit(_: Annotated[_Strict, Query()]) -> Response:
        """What the fleet's hosts promised, against what the collector saw them achieve."""
        with core.view.lock:
            horizons = core.view.standings.fleet_record()
            breakers = [host for host in core.view.standings.promise_breakers() if host in core.view.rows]
        return json_response(FleetRecord(horizons, len(breakers), sorted(breakers)[:MAX_PAGE]))

    @router.get("/api/v1/forecasts", responses=_answers(SeedPage))
    def forecasts(query: Annotated[SeedQuery, Query()]) -> Response:
        """Each host's latest status and forecast, as on MQTT, to seed a subscriber of a large fleet."""
        if not query.after:
            core.writer.flush()
        with core.writer.reading() as reader:
            stored = reader.hosts_after(query.after, query.limit)
        seeds = [
            Seed(Status(host=host, run=presence.run, status=presence.status), msgspec.Raw(forecast or b"null"))
            for host, _, presence, forecast in stored
            if presence
        ]
        with core.view.lock:
            standings = [standing for row in stored if (standing := core.view.standings.get(row.host))]
        after = stored[-1].host if len(stored) == query.limit else None
        return json_response(SeedPage(core.settings.fleet, after, seeds, standings))

    return router


def known_host(core: Core, host: str) -> HostDetail:
    core.standings.read_roster()
    detail = detail_of(core, core.standings.roster.resolve(host))
    if detail is None:
        raise HTTPException(404, f"fleet {core.settings.fleet} has no host {host[:64]!r}; look in the list of hosts")
    return detail
