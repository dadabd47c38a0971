"""Making and ending logins, from a process beside the running collector."""

import secrets
import time
from pathlib import Path

from idlecast.collector.broker.embedded import read_state, trusted_authority
from idlecast.collector.broker.logins import COLLECTOR, Login, Role, editing_logins
from idlecast.collector.broker.nats_config import Listener
from idlecast.protocol.access import Access, Token
from idlecast.protocol.topics import REPLAY_PREFIX, is_replayed
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import Failure, InputError

RELOAD_TIMEOUT_S = 30


def _await_broker(folder: Path, revision: int) -> None:
    deadline_s = time.monotonic() + RELOAD_TIMEOUT_S
    while (state := read_state(folder)) and state.process(folder) and state.logins_revision < revision:
        if time.monotonic() > deadline_s:
            raise Failure("the change is saved, but the broker has not taken it up; restart the collector")
        time.sleep(0.05)


def _public_host(listener: Listener) -> str:
    if listener.public_host:
        return listener.public_host
    if is_loopback(listener.local_host) and not is_loopback(listener.host):
        raise InputError("a token must name this machine; start the collector with --public-host NAME")
    return listener.host


def enroll(folder: Path, role: Role, fleet: str) -> Token:
    """A new login, which works by the time that this returns."""
    state = read_state(folder)
    if state is None:
        raise Failure(f"no embedded broker has run in {folder}; start `idlecast collector` first, or give --data-dir")
    if role != "coordinator" and (role == "replay") != is_replayed(fleet):
        raise InputError(f"replay logins, and no hosts, belong to fleets named {REPLAY_PREFIX}...; set --fleet")
    url = state.listener.url(_public_host(state.listener))
    name = ("" if role == "host" else f"{role}-") + secrets.token_hex(6)
    login = Login(role, fleet)
    with editing_logins(folder) as logins:
        logins.users[name] = login
    _await_broker(folder, logins.revision)
    access = Access(url, name, login.password, trusted_authority(folder, state.listener))
    return Token(access, fleet, name if role == "host" else None, login.http_token() if role == "coordinator" else None)


def revoke(folder: Path, name: str) -> Login:
    """Ends a login; its connections have been dropped by the time that this returns."""
    with editing_logins(folder) as logins:
        if name == COLLECTOR or name not in logins.users:
            raise InputError(f"{name!r} is not enrolled; `idlecast enroll --list` shows who is")
        login = logins.users.pop(name)
    _await_broker(folder, logins.revision)
    return login
