"""The dashboard: pages rendered here, which a small script fetches again to keep them fresh."""

from datetime import UTC, tzinfo
from typing import Annotated, Any, NamedTuple
from urllib.parse import parse_qs, urlencode

import jinja2
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from idlecast.collector.core import Core
from idlecast.collector.host_detail import HostDetail
from idlecast.collector.web import charts, job_form, viewer_clock
from idlecast.collector.web.api import known_host
from idlecast.collector.web.guard import COOKIE, SESSION_S, Guard
from idlecast.fleet.listing import SortKey, count_hosts, count_promise_breakers, list_hosts
from idlecast.fleet.sizes import format_size
from idlecast.fleet.view import CONDITIONS, HostCondition
from idlecast.fleet.wording import percent, replicas_sentence, stale_sentence
from idlecast.protocol.messages import Spell
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import InputError

PAGE_ROWS = 15
PROMISE_BREAKERS = "promise-breakers"
"""A value of `show`, as the names of `GROUPS` are."""
_MAX_FORM_BYTES = 4096


class Group(NamedTuple):
    title: str
    conditions: tuple[HostCondition, ...]


GROUPS = {
    "idle": Group("Idle", ("idle",)),
    "busy": Group("Busy", ("busy",)),
    "paused": Group("Paused", ("paused",)),
    "held": Group("Held", ("held",)),
    "away": Group("Away", ("off", "unknown", "stopped", "lost", "expired")),
    "faulty": Group("Need attention", ("clone", "clock_ahead")),
}


class Column(NamedTuple):
    """Of the table of hosts. The first click on one that is `highest_first` sorts it downward."""

    key: SortKey
    title: str
    meaning: str
    highest_first: bool = True


COLUMNS = (
    Column("name", "Host", "Its enrolled name, or else its own label or its id", highest_first=False),
    Column("state", "State", "What it is doing now, or why it is not on offer", highest_first=False),
    Column("time_in_state", "Time in state", "How long it has been in this state so far"),
    Column("chance", "1 h chance", "The chance that it stays idle for the whole of the next hour"),
    Column("safe_time", "Safe time", "It stays idle for this much longer 95 times in 100"),
    Column("cores", "Cores", "The cores that it offers"),
    Column("free_memory", "Free memory", "If it shares its hardware"),
    Column("forecast_age", "Forecast age", "The time since its last forecast"),
)


def _host_time(time_s: float, pattern: str, utc_offset_s: int) -> str:
    return viewer_clock.clock_time(time_s + utc_offset_s, UTC, pattern)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("idlecast.collector.web"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters.update(
    percent=percent,
    share="{:.0%}".format,
    duration=format_duration,
    clock_time=viewer_clock.clock_time,
    host_time=_host_time,
    offset_name=viewer_clock.offset_name,
    size=format_size,
    replicas_sentence=replicas_sentence,
    count="{:,.0f}".format,
    group={condition: name for name, group in GROUPS.items() for condition in group.conditions}.get,
)


def render(template: str, status: int = 200, **values: Any) -> HTMLResponse:
    return HTMLResponse(_TEMPLATES.get_template(template).render({"fleet": None} | values), status)


def _frame(core: Core, zone: tzinfo) -> dict[str, Any]:
    """What every page of the fleet shows."""
    stale = core.view.staleness()
    now_s = core.view.now_s()
    return {
        "fleet": core.settings.fleet,
        "now_s": now_s,
        "zone": zone,
        "zone_name": viewer_clock.zone_name(zone, now_s),
        "replay": core.view.replay,
        "connected": core.broker_problem() is None,
        "stale": stale_sentence(*stale) if stale else None,
        "writable": core.writer.problem is None,
    }


def _ranking(core: Core, form: job_form.JobForm, zone: tzinfo) -> dict[str, Any]:
    shown = {"form": form, "kinds": job_form.KINDS, "defaults": job_form.DEFAULTS}
    try:
        return shown | {"ranking": job_form.rank(core.view, form, zone), "job_problem": None}
    except InputError as error:
        return shown | {"ranking": None, "job_problem": str(error)}


def _table(core: Core, search: str, show: str, sort: str, page: int) -> dict[str, Any]:
    """`sort` is a column's key, after a minus sign for descending order."""
    sorted_by = next((column for column in COLUMNS if column.key == sort.removeprefix("-")), COLUMNS[0])
    descending = sort == f"-{sorted_by.key}"
    total, hosts = list_hosts(
        core.view,
        search=search,
        among=GROUPS[show].conditions if show in GROUPS else CONDITIONS,
        only_promise_breakers=show == PROMISE_BREAKERS,
        sort=sorted_by.key,
        descending=descending,
        offset=(page - 1) * PAGE_ROWS,
        limit=PAGE_ROWS,
    )
    has_memory = sorted_by.key == "free_memory" or any(core.view.hardware)
    return {
        "hosts": hosts,
        "total": total,
        "page": page,
        "pages": max(-(-total // PAGE_ROWS), 1),
        "columns": [column for column in COLUMNS if has_memory or column.key != "free_memory"],
        "sort": sorted_by.key,
        "descending": descending,
    }


def _host_charts(host: HostDetail, now_s: float, zone: tzinfo) -> dict[str, Any]:
    forecast = host.forecast
    spells = host.spells
    survival = None
    if forecast and host.since is not None:
        start_s = max(host.since, spells[0].end if spells else 0)
        spells = [Spell(host.state, start_s, int(now_s)), *spells] if start_s < int(now_s) else spells
    if forecast and forecast.survival and host.state == "idle":
        survival = charts.survival_chart(forecast, now_s, host.safe_s, zone)
    utc_offset_s = forecast.utc_offset_s if forecast else 0
    return {
        "survival": survival,
        "load": charts.load_chart(forecast, zone) if forecast and host.status == "online" else None,
        "outlook": charts.outlook_chart(forecast, now_s, zone) if forecast else None,
        "strips": charts.day_strips(spells, int(now_s), utc_offset_s) if spells else [],
        "utc_offset_s": utc_offset_s,
    }


def page_routes(core: Core, guard: Guard) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get("/")
    @core.read_turns.turn()
    def fleet_page(
        request: Request,
        kind: str = "",
        duration: str = "",
        start: str = "",
        deadline: str = "",
        search: str = "",
        show: str = "",
        sort: str = "",
        page: Annotated[int, Query(ge=1)] = 1,
    ) -> Response:
        core.standings.read_roster()
        zone = viewer_clock.zone_of(request)
        form = job_form.JobForm(kind, duration, start, deadline)
        show = show if show in (*GROUPS, PROMISE_BREAKERS) else ""
        query = vars(form) | {"search": search, "show": show, "sort": sort}

        def link(**changes: object) -> str:
            return "?" + urlencode({name: value for name, value in (query | changes).items() if value})

        table = _table(core, search, show, sort, page)
        if page > table["pages"]:
            return RedirectResponse(link(page=table["pages"]), 303)
        counted = count_hosts(core.view)
        with core.view.lock:
            record = core.view.standings.fleet_record()
        return render(
            "fleet.html",
            **_frame(core, zone),
            **_ranking(core, form, zone),
            counts=counted,
            groups=[(name, title, sum(counted.hosts[s] for s in among)) for name, (title, among) in GROUPS.items()],
            capacity=charts.capacity_chart(core.capacity(), zone),
            record=record,
            promise_breakers=count_promise_breakers(core.view),
            table=table,
            query=query,
            link=link,
        )

    @router.get("/hosts/{id}")
    def host_page(request: Request, id: str) -> Response:
        host = known_host(core, id)
        zone = viewer_clock.zone_of(request)
        frame = _frame(core, zone)
        return render("host.html", **frame, **_host_charts(host, frame["now_s"], zone), host=host)

    @router.get("/login")
    def login_form() -> Response:
        return render("login.html", wrong=False) if guard.token else RedirectResponse("/", 303)

    @router.post("/login")
    async def login(request: Request) -> Response:
        body = b""
        async for part in request.stream():
            if len(body := body + part) > _MAX_FORM_BYTES:
                raise HTTPException(413, "that is too long to be the token")
        if not guard.is_token(token := parse_qs(body.decode("ascii", "replace")).get("token", [""])[0]):
            return render("login.html", 401, wrong=True)
        response = RedirectResponse("/", 303)
        secure = request.url.scheme == "https"
        response.set_cookie(COOKIE, guard.new_session(token), SESSION_S, httponly=True, samesite="lax", secure=secure)
        return response

    return router
