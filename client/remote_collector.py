"""Asks a collector over HTTP, with the standard library only. Private: use `Fleet`."""

import http.client
import re
import urllib.error
import urllib.request
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import TypeVar
from urllib.parse import urlencode, urlsplit

import msgspec

from idlecast.fleet.placement import Job, Placement
from idlecast.protocol.seed import SeedPage
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import Failure, InputError

_TIMEOUT_S = 30
_Answer = TypeVar("_Answer")


def _unknown_parameters(refusal: urllib.error.HTTPError) -> list[str]:
    """As the flags that stand for them."""
    try:
        answer = refusal.read(4096).decode("ascii", "replace")
    except (OSError, http.client.HTTPException):
        return []
    return [f"--{name.replace('_', '-')}" for name in re.findall(r"([a-z_]+) is not a parameter here", answer)]


@dataclass(frozen=True)
class RemoteCollector:
    url: str
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if "@" in self.url:
            raise InputError("a collector's address holds no login, which would show in logs; give a token instead")
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.query
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f"collector {self.url!r} is not an address; write http://HOST:PORT")
        if self.token and not (self.token.isascii() and self.token.isprintable()):
            raise InputError("the HTTP token is damaged; copy it again from the collector's http-token file")

    def pick(self, job: Job) -> Placement:
        query = {name: value for name, value in asdict(job).items() if value is not None}
        for name in ("duration", "checkpoint_cost"):
            query[name] = f"{query.pop(f'{name}_s'):f}s"
        # Filters are sent only when used, as a collector refuses those that it does not know.
        if tags := query.pop("tags"):
            query["tag"] = tags
        if min_memory_bytes := query.pop("min_memory_bytes"):
            query["min_memory"] = f"{min_memory_bytes:.0f}B"
        placement = self._get("pick", query, Placement)
        # Version 0.1.0 corrects nothing: its chances are the hosts' claims.
        picks = (replace(p, claimed_chance=p.chance) if p.claimed_chance is None else p for p in placement.hosts)
        return replace(placement, hosts=tuple(picks))

    def seed_pages(self) -> Iterator[SeedPage]:
        after: str | None = ""
        while after is not None:
            page = self._get("forecasts", {"after": after}, SeedPage)
            yield page
            after = page.after

    def _get(self, route: str, query: dict[str, object], kind: type[_Answer]) -> _Answer:
        request = urllib.request.Request(f"{self.url.rstrip('/')}/api/v1/{route}?{urlencode(query, doseq=True)}")
        if self.token:
            request.add_unredirected_header("Authorization", f"Bearer {self.token}")
        local = is_loopback(urlsplit(self.url).hostname or "")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({} if local else None))
        try:
            with opener.open(request, timeout=_TIMEOUT_S) as response:
                return msgspec.json.decode(response.read(), type=kind)
        except urllib.error.HTTPError as error:
            with error:
                if error.code == 401:
                    raise Failure(f"collector {self.url} wants its token; join with a coordinator's token") from None
                if error.code == 400 and (unknown := _unknown_parameters(error)):
                    raise Failure(
                        f"collector {self.url} is too old for {' and '.join(unknown)}; upgrade it, or leave that out"
                    ) from None
                raise Failure(f"collector {self.url} answered {error.code}; check its address and its log") from None
        except OSError as error:
            cause = getattr(error, "reason", error)
            cause = getattr(cause, "strerror", None) or cause
            raise Failure(f"cannot reach collector {self.url} ({cause}); check that it is running") from None
        except (msgspec.DecodeError, http.client.HTTPException, ValueError):
            raise Failure(f"{self.url} does not answer as an idlecast collector does; check the address") from None
