"""Settings come from flags, then `IDLECAST_*` variables, then a TOML file, then defaults."""

import difflib
import os
import sys
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, TypeVar, get_origin

import msgspec
import platformdirs

from idlecast.agent.settings import AgentSettings
from idlecast.collector.settings import CollectorSettings
from idlecast.runtime.errors import InputError
from idlecast.runtime.settings import CommonSettings

Role = Literal["agent", "collector"]
Settings = TypeVar("Settings", bound=CommonSettings)

SYSTEM_CONFIG_DIR = Path("/etc/idlecast")
SYSTEM_DATA_DIRS = {"agent": Path("/var/lib/idlecast"), "collector": Path("/var/lib/idlecast-collector")}
SERVED_FLEET_FILE = "collector.fleet"
KEYS = sorted({*AgentSettings.__struct_fields__, *CollectorSettings.__struct_fields__})


def user_data_dir() -> Path:
    return platformdirs.user_state_path("idlecast", appauthor=False)


def user_config_dir() -> Path:
    return platformdirs.user_config_path("idlecast", appauthor=False)


def named_settings_file(config: Path | None) -> Path | None:
    variable = os.environ.get("IDLECAST_CONFIG")
    return config or (Path(variable) if variable else None)


def default_settings_file(role: Role, folder: Path) -> Path:
    return (SYSTEM_CONFIG_DIR if folder == SYSTEM_DATA_DIRS[role] else user_config_dir()) / f"{role}.toml"


def read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        values = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the settings in {path} ({error.strerror}); check --config") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8; save it again in that encoding") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not valid TOML: {error}; write lines like label = "lab 3"') from None
    for key in values:
        if key not in KEYS:
            close = difflib.get_close_matches(key.lower(), KEYS, 1)
            fix = f"did you mean {close[0]}?" if close else "see docs/settings.md; the file has no [sections]"
            raise InputError(f"{path}: there is no setting {key!r}; {fix}")
    return values


def _to_path(kind: type, value: object) -> Path:
    if not isinstance(value, str | Path) or not str(value):
        raise TypeError("Expected a path")
    try:
        return Path(value).expanduser().absolute()
    except RuntimeError:
        raise ValueError("Expected a path whose ~ names a known user") from None


def _convert(field: msgspec.structs.FieldInfo, value: object, source: str) -> object:
    if isinstance(value, str) and field.type is not Path and value.encode(errors="replace").decode() != value:
        raise InputError(f"{source}: {value!r} is not UTF-8; check the terminal's encoding")
    if isinstance(value, str) and get_origin(field.type) is tuple:
        value = [item.strip() for item in value.split(",") if item.strip()]
    if isinstance(value, str) and field.type is bool:
        value = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(value.lower(), value)
    try:
        return msgspec.convert(value, field.type, strict=False, dec_hook=_to_path)
    except msgspec.ValidationError as error:
        expected = str(error).partition(", got")[0].replace("`", "").replace("Expected", "give")
        raise InputError(f"{source}: {value!r} will not do; {expected}") from None


def _default_data_dir(role: Role, own: bool, given_dir: object) -> Path:
    """A command that runs its `own` process never takes over the system service's folder; the others look there."""
    system_dir = SYSTEM_DATA_DIRS[role]
    if given_dir:
        is_system = Path(str(given_dir)) == system_dir
    else:
        is_system = not own and os.access(system_dir, os.R_OK | os.X_OK)
    return system_dir if is_system and sys.platform == "linux" else user_data_dir()


def _load(kind: type[Settings], role: Role, config: Path | None, own: bool, flags: Mapping[str, object]) -> Settings:
    data_dir = _default_data_dir(role, own, flags.get("data_dir") or os.environ.get("IDLECAST_DATA_DIR"))
    config = named_settings_file(config)
    if config is None and (default := default_settings_file(role, data_dir)).is_file():
        config = default
    from_file = read_toml(config) if config else {}
    values: dict[str, Any] = {"data_dir": data_dir}
    for field in msgspec.structs.fields(kind):
        name = field.name
        variable = f"IDLECAST_{field.name.upper()}"
        if flags.get(name) is not None:
            values[name] = _convert(field, flags[name], f"--{name.replace('_', '-')}")
        elif os.environ.get(variable):
            values[name] = _convert(field, os.environ[variable], variable)
        elif name in from_file:
            values[name] = _convert(field, from_file[name], f"{config}: {name}")
    if role == "collector" and not own and "fleet" not in values:
        with suppress(OSError, ValueError):  # commands beside a collector mean the fleet that it serves
            values["fleet"] = (values["data_dir"] / SERVED_FLEET_FILE).read_text()
    try:
        return kind(**values)
    except ValueError as error:
        raise InputError(str(error)) from None


def agent_settings(config: Path | None = None, *, own: bool = False, **flags: object) -> AgentSettings:
    return _load(AgentSettings, "agent", config, own, flags)


def collector_settings(config: Path | None = None, *, own: bool = False, **flags: object) -> CollectorSettings:
    return _load(CollectorSettings, "collector", config, own, flags)
