"""The dashboard: pages rendered here, which a small script fetches again to keep them fresh."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NamedTuple
from urllib.parse import parse_qs, urlencode

import jinja2
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from idlecast.collector.core import Core
from idlecast.collector.host_detail import HostDetail
from idlecast.collector.web import charts
from idlecast.collector.web.api import known_host
from idlecast.collector.web.guard import COOKIE, SESSION_S, Guard
from idlecast.fleet.job import Job
from idlecast.fleet.listing import count_hosts, list_hosts
from idlecast.fleet.placement import place
from idlecast.fleet.view import CONDITIONS, HostCondition
from idlecast.fleet.wording import percent, replicas_sentence, stale_sentence
from idlecast.protocol.messages import Spell
from idlecast.runtime.durations import format_duration, parse_duration
from idlecast.runtime.errors import InputError

PAGE_ROWS = 15
RANKED = 5
REPLICAS_FOR = 0.99
_MAX_FORM_BYTES = 4096
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Group(NamedTuple):
    title: str
    conditions: tuple[HostCondition, ...]


GROUPS = {
    "idle": Group("Idle", ("idle",)),
    "busy": Group("Busy", ("busy",)),
    "paused": Group("Paused", ("paused", "held")),
    "away": Group("Away", ("off", "unknown", "stopped", "lost", "expired")),
    "faulty": Group("Need attention", ("clone", "clock_ahead")),
}


def _clock_time(time_s: float, pattern: str, utc_offset_s: int = 0) -> str:
    return (_EPOCH + timedelta(seconds=time_s + utc_offset_s)).strftime(pattern)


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
    clock_time=_clock_time,
    replicas_sentence=replicas_sentence,
    count="{:,.0f}".format,
    group={condition: name for name, group in GROUPS.items() for condition in group.conditions}.get,
)


def render(template: str, status: int = 200, **values: Any) -> HTMLResponse:
    return HTMLResponse(_TEMPLATES.get_template(template).render({"fleet": None} | values), status)


def _frame(core: Core) -> dict[str, Any]:
    """What every page of the fleet shows."""
    stale = core.view.staleness()
    return {
        "fleet": core.settings.fleet,
        "now_s": core.view.now_s(),
        "replay": core.view.replay,
        "connected": core.broker_problem() is None,
        "stale": stale_sentence(*stale) if stale else None,
        "writable": core.writer.problem is None,
    }


def _ranking(core: Core, duration: str) -> dict[str, Any]:
    try:
        job = Job(parse_duration(duration), replicas_for=REPLICAS_FOR)
    except InputError as error:
        return {"placement": None, "job_problem": str(error)}
    return {"placement": place(core.view, job, shown=RANKED), "job_problem": None}


def _host_charts(host: HostDetail, now_s: float) -> dict[str, Any]:
    forecast = host.forecast
    spells = host.spells
    survival = None
    if forecast and host.since is not None:
        start_s = max(host.since, spells[0].end if spells else 0)
        spells = [Spell(host.state, start_s, int(now_s)), *spells] if start_s < int(now_s) else spells
    if forecast and forecast.survival and host.state == "idle":
        bounds = forecast.bounds
        marks_s = {"safe": host.safe_s, "idle-bound": bounds.idle.bound_s, "uptime-bound": bounds.uptime.bound_s}
        survival = charts.survival_chart(forecast.survival, now_s - forecast.issued_at, marks_s)
    utc_offset_s = forecast.utc_offset_s if forecast else 0
    return {
        "survival": survival,
        "load": charts.load_chart(forecast) if forecast and host.status == "online" else None,
        "outlook": charts.outlook_chart(forecast, now_s) if forecast else None,
        "strips": charts.day_strips(spells, int(now_s), utc_offset_s) if spells else [],
        "utc_offset_s": utc_offset_s,
    }


def page_routes(core: Core, guard: Guard) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get("/")
    def fleet_page(
        duration: str = "4h", search: str = "", show: str = "", page: Annotated[int, Query(ge=1)] = 1
    ) -> Response:
        show = show if show in GROUPS else ""
        counted = count_hosts(core.view)
        among = GROUPS[show].conditions if show else CONDITIONS
        total, hosts = list_hosts(core.view, search=search, among=among, offset=(page - 1) * PAGE_ROWS, limit=PAGE_ROWS)

        def link(**changes: object) -> str:
            query = {"duration": duration, "search": search, "show": show} | changes
            return "?" + urlencode({name: value for name, value in query.items() if value})

        pages = max(-(-total // PAGE_ROWS), 1)
        if page > pages:
            return RedirectResponse(link(page=pages), 303)
        return render(
            "fleet.html",
            **_frame(core),
            **_ranking(core, duration),
            counts=counted,
            groups=[(name, title, sum(counted.hosts[s] for s in among)) for name, (title, among) in GROUPS.items()],
            capacity=charts.capacity_chart(core.capacity()),
            table={"hosts": hosts, "total": total, "page": page, "pages": pages},
            query={"duration": duration, "search": search, "show": show},
            link=link,
        )

    @router.get("/hosts/{id}")
    def host_page(id: str) -> Response:
        host = known_host(core, id)
        frame = _frame(core)
        return render("host.html", **frame, **_host_charts(host, frame["now_s"]), host=host)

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
