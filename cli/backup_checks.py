"""Finds damage in a backup's files: before they replace an earlier backup, and before they replace a folder's."""

import sqlite3
from collections.abc import Callable
from pathlib import Path

import msgspec

from idlecast.agent.identity import IDENTITY_FILE, Identity
from idlecast.agent.publish_targets import TARGETS_FILE, PublishTarget
from idlecast.agent.storage import schema as agent_schema
from idlecast.cli.settings import SERVED_FLEET_FILE
from idlecast.collector.broker.embedded import STATE_FILE, BrokerState, read_state
from idlecast.collector.broker.logins import AUTHORITY_FILE, COLLECTOR, LOGINS_FILE, Logins
from idlecast.collector.broker.restoring import has_sound_authority
from idlecast.collector.roster import read_roster
from idlecast.collector.storage import schema as collector_schema
from idlecast.collector.web.http_token import TOKEN_FILE, http_token
from idlecast.protocol.topics import check_id
from idlecast.runtime.database import check_whole, is_corruption
from idlecast.runtime.errors import Failure


def _is_json_of(kind: object) -> Callable[[Path], object]:
    return lambda path: msgspec.json.decode(path.read_bytes(), type=kind) is not None


def _holds_logins(path: Path) -> bool:
    """Any JSON object would pass for an empty list, but a real one has the collector's own login."""
    return COLLECTOR in msgspec.json.decode(path.read_bytes(), type=Logins).users


# By name or suffix. Each returns something false, or raises, for a damaged file. Tombstones and a pause have no check:
# they are read so that damage errs on the volunteer's side.
_CHECKS: dict[str, Callable[[Path], object]] = {
    AUTHORITY_FILE: lambda path: has_sound_authority(path.parent),
    LOGINS_FILE: _holds_logins,
    STATE_FILE: _is_json_of(BrokerState),
    TOKEN_FILE: lambda path: http_token(path.parent),
    SERVED_FLEET_FILE: lambda path: check_id("fleet", path.read_text("ascii")),
    IDENTITY_FILE: _is_json_of(Identity),
    TARGETS_FILE: _is_json_of(list[PublishTarget]),
    ".roster": read_roster,
    ".session": lambda path: path.read_text("ascii").strip().isalnum(),
}


def _database_problem(path: Path) -> str | None:
    is_agents = path.name == agent_schema.DATABASE_FILE
    try:
        check_whole(path, agent_schema.migrations if is_agents else collector_schema.MIGRATIONS)
    except Failure:
        return "was written by a newer idlecast"
    except sqlite3.Error as error:
        if not is_corruption(error):
            raise
        return f"is corrupt ({error})"
    return None


def problem_of(path: Path) -> str | None:
    """What is wrong with a copy of a data file, in words that follow its name."""
    if path.suffix == ".db":
        return _database_problem(path)
    check = _CHECKS.get(path.name) or _CHECKS.get(path.suffix)
    try:
        is_sound = check is None or check(path)
    except (Failure, msgspec.DecodeError, UnicodeDecodeError):
        is_sound = False
    return None if is_sound else "is damaged"


def missing_files(copies: Path) -> list[str]:
    """What a collector's other files show that it once had. An earlier backup may hold the last copy."""
    expected = []
    if (copies / SERVED_FLEET_FILE).exists():
        expected.append(f"collector-{(copies / SERVED_FLEET_FILE).read_text('ascii')}.db")
    if state := read_state(copies):
        expected.append(LOGINS_FILE)
        if state.listener.secure or state.websocket:
            expected.append(AUTHORITY_FILE)
    return [name for name in expected if not (copies / name).exists()]
