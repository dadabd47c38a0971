"""What a backup holds."""

import re
from pathlib import Path

from idlecast.agent.storage.restoring import AGENT_FILES
from idlecast.cli.settings import SERVED_FLEET_FILE, Role
from idlecast.collector.broker.embedded import STATE_FILE
from idlecast.collector.broker.logins import AUTHORITY_FILE, LOGINS_FILE, REVOKED_FILE
from idlecast.collector.storage.schema import ERASED_FILE
from idlecast.collector.web.http_token import TOKEN_FILE
from idlecast.protocol.topics import DEFAULT_FLEET, ID_PATTERN

ANY_FLEET = DEFAULT_FLEET
"""A backup holds every fleet. Naming one keeps the settings from reading the folder's, which may be damaged."""

_COLLECTOR_FILES = (ERASED_FILE, REVOKED_FILE, LOGINS_FILE, AUTHORITY_FILE, STATE_FILE, TOKEN_FILE, SERVED_FLEET_FILE)
_DATA_FILES: dict[Role, str] = {
    "collector": "|".join([*map(re.escape, _COLLECTOR_FILES), rf"collector-{ID_PATTERN}\.(db|session|roster)"]),
    "agent": "|".join(map(re.escape, AGENT_FILES)),
}
DATA_FILE = re.compile("|".join(_DATA_FILES.values()))
MEMBER = re.compile(rf"{DATA_FILE.pattern}|(collector|agent)\.toml")


def roles_of(names: list[str]) -> list[Role]:
    return [role for role, pattern in _DATA_FILES.items() if any(re.fullmatch(pattern, name) for name in names)]


def data_files(folder: Path) -> list[Path]:
    """Tombstones come first and databases last, which is the safe order both to copy and to replace them in."""
    found = [path for path in folder.iterdir() if DATA_FILE.fullmatch(path.name)] if folder.is_dir() else []
    return sorted(found, key=lambda path: (not is_tombstones(path), path.suffix == ".db", path.name))


def is_tombstones(path: Path) -> bool:
    return path.suffix in (".erased", ".revoked")
