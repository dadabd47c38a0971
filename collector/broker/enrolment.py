"""Making and ending logins, from a process beside the running collector."""

import secrets
import time
from collections.abc import Sequence
from pathlib import Path

from idlecast.collector.broker.embedded import BrokerState, read_state, trusted_authority
from idlecast.collector.broker.logins import COLLECTOR, Login, Role, editing_logins
from idlecast.collector.broker.nats_config import local_address
from idlecast.collector.roster import editing_roster
from idlecast.fleet.names import check_name, check_tags
from idlecast.protocol.access import Access, Token
from idlecast.protocol.topics import REPLAY_PREFIX, is_replayed
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.folders import write_private

RELOAD_TIMEOUT_S = 30
_OUTSIDE_FILE = "broker.outside"


def note_outside_broker(folder: Path, url: str | None) -> None:
    """A collector may get its broker from a flag, which the commands beside it cannot see."""
    if url:
        write_private(folder / _OUTSIDE_FILE, url.encode(), durable=False)
    else:
        (folder / _OUTSIDE_FILE).unlink(missing_ok=True)


def outside_broker(folder: Path, setting: str | None) -> str | None:
    """The address of the broker that keeps the fleet's logins itself, unless the embedded one does.

    A running embedded broker settles it. Otherwise the `broker` setting does, and then the collector's last start.
    """
    state = read_state(folder)
    if state and state.process(folder):
        return None
    noted = folder / _OUTSIDE_FILE
    return setting or (noted.read_text("utf-8", "replace") if noted.exists() else None) or None


def _await_broker(folder: Path, revision: int) -> None:
    deadline_s = time.monotonic() + RELOAD_TIMEOUT_S
    while (state := read_state(folder)) and state.process(folder) and state.logins_revision < revision:
        if time.monotonic() > deadline_s:
            raise Failure("the change is saved, but the broker has not taken it up; restart the collector")
        time.sleep(0.05)


def _public_host(listening_on: str, public_host: str | None) -> str:
    if public_host:
        return public_host
    if local_address(listening_on) != listening_on:
        raise InputError("a token must name this machine; start the collector with --public-host NAME")
    return listening_on


def _only_wss_is_public(state: BrokerState) -> bool:
    listener = state.listener
    websocket = state.websocket
    if websocket is None or not is_loopback(listener.host) or (listener.secure and listener.public_host):
        return False
    return bool(websocket.public_url) or not is_loopback(listener.public_host or websocket.host)


def _public_access(folder: Path, state: BrokerState, wss: bool) -> Access:
    """The address that a token names, and the authority to trust there."""
    listener = state.listener
    websocket = state.websocket
    if not wss and not _only_wss_is_public(state):
        url = listener.url(_public_host(listener.host, listener.public_host))
    elif websocket is None:
        raise InputError("the embedded broker has no WebSocket listener; start the collector with --wss-port PORT")
    elif websocket.public_url:
        return Access(websocket.public_url)  # the reverse proxy's certificate is not from the fleet's authority
    else:
        url = websocket.url(_public_host(websocket.host, listener.public_host))
    return Access(url, ca_pem=trusted_authority(folder, listener, websocket))


def enroll(folder: Path, role: Role, fleet: str, *, wss: bool = False) -> Token:
    """A new login, which works by the time that this returns. With `wss`, it names the WebSocket listener."""
    [token] = enroll_many(folder, role, fleet, wss=wss).values()
    return token


def enroll_many(
    folder: Path,
    role: Role,
    fleet: str,
    *,
    wss: bool = False,
    name: str | None = None,
    tags: Sequence[str] = (),
    count: int | None = None,
) -> dict[str, Token]:
    """Tokens by name, or else by login, with one reload of the broker. With a `count`, `name` is numbered."""
    if role != "host" and (name is not None or tags):
        raise InputError("only hosts have names and tags; leave out --name and --tag, or --role")
    tags = check_tags(tags)
    state = read_state(folder)
    if state is None:
        raise Failure(f"no embedded broker has run in {folder}; start `idlecast collector` first, or give --data-dir")
    if role != "coordinator" and (role == "replay") != is_replayed(fleet):
        raise InputError(f"replay logins, and no hosts, belong to fleets named {REPLAY_PREFIX}...; set --fleet")
    public = _public_access(folder, state, wss)
    prefix = "" if role == "host" else f"{role}-"
    new_logins = {prefix + secrets.token_hex(6): Login(role, fleet) for _ in range(count or 1)}
    names = list(new_logins)
    with editing_logins(folder) as logins, editing_roster(folder, fleet) as roster:
        if name is not None:
            if check_name(name).lower() in logins.users:
                raise InputError(f"{name} is already a login's own name; choose another")
            names = [name] if count is None else roster.numbered_names(name, count)
            for user, host_name in zip(new_logins, names, strict=True):
                roster.set_name(user, host_name)
        if tags:
            for user in new_logins:
                roster.change(user, tags=tags)
        logins.users.update(new_logins)
    _await_broker(folder, logins.revision)
    return {shown: _token(public, user, login) for shown, (user, login) in zip(names, new_logins.items(), strict=True)}


def _token(public: Access, user: str, login: Login) -> Token:
    access = Access(public.url, user, login.password, public.ca_pem)
    http_token = login.http_token() if login.role == "coordinator" else None
    return Token(access, login.fleet, user if login.role == "host" else None, http_token)


def revoke(folder: Path, name: str) -> Login:
    """Ends a login; its connections have been dropped by the time that this returns."""
    with editing_logins(folder) as logins:
        if name == COLLECTOR or name not in logins.users:
            raise InputError(f"{name!r} is not enrolled; `idlecast enroll --list` shows who is")
        login = logins.users.pop(name)
    _await_broker(folder, logins.revision)
    with editing_roster(folder, login.fleet) as roster:
        if name in roster.entries:
            roster.change(name, revoked=True)
    return login
