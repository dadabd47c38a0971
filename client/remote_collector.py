"""Asks a collector over HTTP, with the standard library only. Private: use `Fleet`."""

import http.client
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import TypeVar
from urllib.parse import urlencode, urlsplit

import msgspec

from idlecast.fleet.events import Event
from idlecast.fleet.job import Job
from idlecast.fleet.placement import Placement
from idlecast.protocol.seed import SeedPage
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.start_times import with_offset

_TIMEOUT_S = 30
_Answer = TypeVar("_Answer")


def _explain_refusal(url: str, refusal: urllib.error.HTTPError) -> Failure:
    if refusal.code == 401:
        return Failure(f"collector {url} wants its token; join with a coordinator's token")
    try:
        said = str(msgspec.json.decode(refusal.read(4096))["error"])
    except (OSError, http.client.HTTPException, msgspec.DecodeError, LookupError, TypeError):
        said = ""
    if unknown := re.findall(r"([a-z_]+) is not a parameter here", said):
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in unknown)
        return Failure(f"collector {url} is too old for {flags}; upgrade it, or leave that out")
    if said.startswith("no such route"):
        return Failure(f"collector {url} is too old for this; upgrade it, or use --broker")
    if said and refusal.code == 400:
        return InputError("".join(filter(str.isprintable, said)))
    return Failure(f"collector {url} answered {refusal.code}; check its address and its log")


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
        if not query["exclude"]:
            del query["exclude"]
        if job.deadline_s is not None:
            query["deadline"] = f"{query.pop('deadline_s'):f}s"
        if job.start is not None:
            query["start"] = with_offset(job.start, time.time())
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

    @contextmanager
    def events(self) -> Iterator[Iterator[Event]]:
        """Until the collector ends the stream. It sends a comment every few seconds, so silence is a failure."""
        with self._open("events", {}) as response:
            data = (line.removeprefix(b"data:") for line in response if line.startswith(b"data:"))
            yield (msgspec.json.decode(text, type=Event) for text in data)

    def _get(self, route: str, query: dict[str, object], kind: type[_Answer]) -> _Answer:
        with self._open(route, query) as response:
            return msgspec.json.decode(response.read(), type=kind)

    @contextmanager
    def _open(self, route: str, query: dict[str, object]) -> Iterator[http.client.HTTPResponse]:
        request = urllib.request.Request(f"{self.url.rstrip('/')}/api/v1/{route}?{urlencode(query, doseq=True)}")
        if self.token:
            request.add_unredirected_header("Authorization", f"Bearer {self.token}")
        local = is_loopback(urlsplit(self.url).hostname or "")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({} if local else None))
        try:
            with opener.open(request, timeout=_TIMEOUT_S) as response:
                yield response
        except urllib.error.HTTPError as error:
            with error:
                raise _explain_refusal(self.url, error) from None
        except BrokenPipeError:  # of the caller's own output, while it prints events
            raise
        except OSError as error:
            cause = getattr(error, "reason", error)
            cause = getattr(cause, "strerror", None) or cause
            raise Failure(f"cannot reach collector {self.url} ({cause}); check that it is running") from None
        except (msgspec.DecodeError, http.client.HTTPException, ValueError):
            raise Failure(f"{self.url} does not answer as an idlecast collector does; check the address") from None
