"""The routes for programs. FastAPI checks the requests; msgspec writes the answers and their schemas."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, HTTPException, Query, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel, ConfigDict, Field

from idlecast.collector.core import Core
from idlecast.collector.host_detail import HostDetail, detail_of
from idlecast.collector.web.metrics import registry_of
from idlecast.fleet.capacity import CapacityHour
from idlecast.fleet.listing import HostStatus, HostSummary, list_hosts, state_and_status
from idlecast.fleet.placement import DEFAULT_CHECKPOINT_COST_S, MAX_COUNT, Job, Placement, place
from idlecast.fleet.replicas import DEFAULT_CORRELATION
from idlecast.fleet.sizes import parse_size
from idlecast.fleet.standings import FleetHorizon
from idlecast.fleet.view import CONDITIONS
from idlecast.models.history import StateName
from idlecast.protocol.messages import Status
from idlecast.protocol.seed import MAX_SEED_PAGE, Seed, SeedPage
from idlecast.runtime.durations import parse_duration

MAX_PAGE = 1000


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


SCHEMAS = (Health, HostPage, HostDetail, Placement, Capacity, FleetRecord, SeedPage, Problem)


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
    replicas_for: float | None = Field(None, gt=0, lt=1, description="The chance wanted that one copy survives")
    correlation: float = Field(DEFAULT_CORRELATION, ge=0, le=1, description="How much hosts fail together")
    checkpoint_cost: str = Field(f"{DEFAULT_CHECKPOINT_COST_S:.0f}s", description="The time that a checkpoint takes")


class SeedQuery(_Strict):
    after: str = Field("", max_length=64, description="`after` of the page before")
    limit: int = Field(MAX_SEED_PAGE, ge=1, le=MAX_SEED_PAGE)


def json_response(content: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(content), status, media_type="application/json")


def _answers(kind: type, other: tuple[int | str, type] = ("4XX", Problem)) -> dict[int | str, dict[str, Any]]:
    return {
        status: {
            "description": shape.__name__,
            "content": {"application/json": {"schema": {"$ref": f"#/components/schemas/{shape.__name__}"}}},
        }
        for status, shape in ((200, kind), other)
    }


def api_routes(core: Core) -> APIRouter:
    router = APIRouter(default_response_class=Response)
    registry = registry_of(core)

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
        total, page = list_hosts(core.view, search=query.search, among=among, offset=query.offset, limit=query.limit)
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
            **query.model_dump(exclude={"duration", "checkpoint_cost", "tag", "min_memory"}),
        )
        core.standings.read_roster()
        return json_response(place(core.view, job))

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
