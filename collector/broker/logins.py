"""Who may log in to the embedded broker, and what each role may touch."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Literal

import msgspec

from idlecast.protocol.topics import ACK, FORECAST, HISTORY, ROOT, STANDING, STATUS
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import exclusive, write_private
from idlecast.runtime.tombstones import recording

Role = Literal["host", "coordinator", "replay", "collector"]
COLLECTOR = "collector"
AUTHORITY_FILE = "broker-authority.pem"
LOGINS_FILE = "broker-logins.json"
REVOKED_FILE = "broker.revoked"


class Login(msgspec.Struct, frozen=True):
    role: Role
    fleet: str
    password: str = msgspec.field(default_factory=lambda: secrets.token_urlsafe(24))

    def http_token(self) -> str:
        """Derived, because HTTP may travel in clear and must not give the broker's password away."""
        return hashlib.sha256(f"http {self.password}".encode()).hexdigest()


class Logins(msgspec.Struct):
    """By user name; a host's is its id. `revision` lets a command see when the broker has taken a change up."""

    revision: int = 0
    users: dict[str, Login] = {}


def rights(name: str, login: Login) -> tuple[list[str], list[str]]:
    """The topic filters that a login may write, and those that it may read."""
    if login.role == "collector":
        return [f"{ROOT}/#"], [f"{ROOT}/#"]
    base = f"{ROOT}/{login.fleet}/{name if login.role == 'host' else '+'}"
    if login.role == "coordinator":
        return [], [f"{base}/{leaf}" for leaf in (STATUS, FORECAST, STANDING)]
    return [f"{base}/{leaf}" for leaf in (STATUS, FORECAST, HISTORY)], [f"{base}/{ACK}"]


def read_logins(folder: Path) -> Logins:
    path = folder / LOGINS_FILE
    try:
        return msgspec.json.decode(path.read_bytes(), type=Logins)
    except FileNotFoundError:
        return Logins()
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Failure(f"{path} is damaged ({error}); restore it from a backup") from None


def write_logins(folder: Path, logins: Logins) -> None:
    write_private(folder / LOGINS_FILE, msgspec.json.encode(logins))


def logins_stamp(folder: Path) -> tuple[int, int] | None:
    """Changes whenever the logins do."""
    try:
        stat = (folder / LOGINS_FILE).stat()
    except FileNotFoundError:
        return None
    return stat.st_ino, stat.st_mtime_ns


@lru_cache(maxsize=1)
def _coordinator_tokens(folder: Path, fleet: str, stamp: object) -> list[str]:
    logins = read_logins(folder).users.values()
    return [login.http_token() for login in logins if (login.role, login.fleet) == ("coordinator", fleet)]


def coordinator_tokens(folder: Path, fleet: str) -> list[str]:
    return _coordinator_tokens(folder, fleet, logins_stamp(folder))


@contextmanager
def editing_logins(folder: Path) -> Iterator[Logins]:
    with exclusive(folder, "enrolment", wait=True):
        logins = read_logins(folder)
        before = dict(logins.users)
        yield logins
        if logins.users != before:
            logins.revision += 1
            with recording(folder / REVOKED_FILE, before.keys() - logins.users.keys()):
                write_logins(folder, logins)
