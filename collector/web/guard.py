"""Who may ask. On loopback, anyone on this machine; beyond it, only with the token."""

import hashlib
import hmac
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from urllib.parse import urlsplit

from fastapi import HTTPException, Request

from idlecast.runtime.addresses import is_loopback

COOKIE = "idlecast_session"
SESSION_S = 30 * 86400
OPEN_PATHS = ("/healthz", "/login", "/static/")


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


def _signed(ends_at: str, token: str) -> str:
    return f"{ends_at}.{hmac.new(token.encode(), ends_at.encode(errors='replace'), hashlib.sha256).hexdigest()}"


class Guard:
    """`enrolled` gives the coordinators' own tokens as they stand now, so that revoking one ends it at once."""

    def __init__(self, token: str | None, names: set[str | None], enrolled: Callable[[], Iterable[str]]) -> None:
        self.token = token
        self._enrolled = enrolled
        self._names = {name.lower() for name in names if name}

    def check(self, request: Request) -> None:
        path = request.scope["path"]
        if self.token is None:
            # Else any web page could point a name of its own at 127.0.0.1 and read the fleet.
            if path != "/healthz" and not self._is_our_name(request.headers.get("host", "")):
                raise HTTPException(403, "this collector answers only to localhost, its IP address or public_host")
        elif not path.startswith(OPEN_PATHS) and not self._has_credentials(request):
            message = "send the collector's HTTP token in the header `Authorization: Bearer TOKEN`"
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})

    def still_allows(self, request: Request) -> bool:
        return self.token is None or self._has_credentials(request)

    def _tokens(self) -> list[str]:
        return [] if self.token is None else [self.token, *self._enrolled()]

    def is_token(self, text: str) -> bool:
        return any(_same(text.strip(), token) for token in self._tokens())

    def new_session(self, token: str) -> str:
        """Signed with the token, which it does not reveal: cookies go to every port of a host."""
        return _signed(str(int(time.time()) + SESSION_S), token.strip())

    def _has_credentials(self, request: Request) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self.is_token(given)
        session = request.cookies.get(COOKIE, "")
        ends_at = session.partition(".")[0]
        return any(_same(session, _signed(ends_at, token)) for token in self._tokens()) and int(ends_at) > time.time()

    def _is_our_name(self, header: str) -> bool:
        with suppress(ValueError):
            name = urlsplit(f"//{header}").hostname or ""
            return name in self._names or is_loopback(name)
        return False
