"""Assembles the routes, the guard and the error answers into one application."""

from collections.abc import Awaitable, Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from idlecast.collector.broker.logins import coordinator_tokens
from idlecast.collector.core import Core
from idlecast.collector.web.api import SCHEMAS, Problem, api_routes, json_response
from idlecast.collector.web.guard import Guard
from idlecast.collector.web.pages import page_routes, render
from idlecast.runtime.errors import Failure, InputError

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache, private",
}


def _wording(cause: Mapping[str, Any]) -> str:
    ours = {"missing": "is required", "extra_forbidden": "is not a parameter here; /openapi.json lists them"}
    theirs = cause["msg"].removeprefix("Input ").removeprefix("String ")
    return f"{str(cause['loc'][-1])[:40]} {ours.get(cause['type'], theirs)}"


def _explain(error: Exception) -> tuple[int, str, Mapping[str, str]]:
    if isinstance(error, HTTPException):
        unknown = error.detail == "Not Found"
        return (
            error.status_code,
            "no such route; /openapi.json lists them" if unknown else error.detail,
            error.headers or {},
        )
    if isinstance(error, RequestValidationError):
        return 400, "; ".join(map(_wording, error.errors()[:5])), {}
    return 400 if isinstance(error, InputError) else 503, str(error), {}


def _describe(app: FastAPI, guarded: bool) -> dict[str, Any]:
    description = FastAPI.openapi(app)
    _, schemas = msgspec.json.schema_components(SCHEMAS, ref_template="#/components/schemas/{name}")
    description["components"] = {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}}
    description["security"] = [{"token": []}] if guarded else []
    return description


def create_app(core: Core, token: str | None) -> FastAPI:
    """With a `token`, only the health check and the login form are open."""
    # FastAPI's own documentation pages are off: they load their scripts from the internet.
    app = FastAPI(title="idlecast", version=version("idlecast"), docs_url=None, redoc_url=None, openapi_url=None)
    names = {core.settings.http_host, core.settings.public_host}
    guard = Guard(token, names, lambda: coordinator_tokens(core.settings.data_dir, core.settings.fleet))
    app.include_router(api_routes(core, guard))
    app.include_router(page_routes(core, guard))
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))

    @app.get("/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return json_response(_describe(app, token is not None))

    def refuse(request: Request, error: Exception) -> Response:
        status, message, headers = _explain(error)
        if request.scope["path"].startswith("/api/") or "text/html" not in request.headers.get("accept", ""):
            response = json_response(Problem(message), status)
        else:
            response = (
                render("login.html", 401, wrong=False)
                if status == 401
                else render("error.html", status, message=message)
            )
        response.headers.update(headers)
        return response

    for kind in (HTTPException, RequestValidationError, ClientDisconnect, Failure):
        app.add_exception_handler(kind, refuse)

    @app.middleware("http")
    async def guarded(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        try:
            guard.check(request)
        except HTTPException as error:
            response = refuse(request, error)
        else:
            response = await answer(request)
        response.headers.update(_HEADERS)
        return response

    return app
