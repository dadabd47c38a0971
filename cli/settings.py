"""Settings come from flags, then `IDLECAST_*` variables, then a TOML file, then defaults."""

import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

import click
import msgspec
import platformdirs

from idlecast.agent.settings import AgentSettings
from idlecast.cli.folder_owner import as_owner
from idlecast.cli.setting_values import convert
from idlecast.collector.settings import CollectorSettings
from idlecast.runtime import system
from idlecast.runtime.errors import InputError
from idlecast.runtime.settings import CommonSettings

Role = Literal["agent", "collector"]
Settings = TypeVar("Settings", bound=CommonSettings)
OnMistake = Callable[[str], None]

SYSTEM_CONFIG_DIR = system.SYSTEM_CONFIG_DIR
SYSTEM_DATA_DIRS = system.SYSTEM_DATA_DIRS
SERVED_FLEET_FILE = "collector.fleet"
KEYS = sorted({*AgentSettings.__struct_fields__, *CollectorSettings.__struct_fields__})
_PREFIX = "IDLECAST_"
_VARIABLES = [f"{_PREFIX}{name.upper()}" for name in (*KEYS, "config", "http_token")]


def user_data_dir() -> Path:
    return platformdirs.user_state_path("idlecast", appauthor=False)


def user_config_dir() -> Path:
    return platformdirs.user_config_path("idlecast", appauthor=False)


def named_settings_file(config: Path | None) -> Path | None:
    variable = os.environ.get("IDLECAST_CONFIG")
    return config or (Path(variable) if variable else None)


def default_settings_file(role: Role, folder: Path) -> Path:
    return (SYSTEM_CONFIG_DIR if folder == SYSTEM_DATA_DIRS[role] else user_config_dir()) / f"{role}.toml"


def refuse(mistake: str) -> None:
    raise InputError(mistake) from None


@cache  # a command may load its settings more than once
def warn(mistake: str) -> None:
    click.echo(f"warning: {mistake}", err=True)


def _nearest(word: str, known: list[str], cutoff: float = 0.6) -> list[str]:
    import difflib  # only after a typo, to keep the resident agent small

    return difflib.get_close_matches(word, known, 1, cutoff)


def unknown_variables() -> list[str]:
    """A line for each variable that looks like a setting and is none."""
    lines = []
    for name in sorted(os.environ):
        if name.startswith(_PREFIX) and name not in _VARIABLES:
            close = _nearest(name.upper(), _VARIABLES, cutoff=0.8)
            fix = f"did you mean {close[0]}?" if close else "see docs/settings.md"
            lines.append(f"the variable {name} is no setting, and is ignored; {fix}")
    return lines


def _readable_lines(text: str) -> dict[str, Any]:
    """What can be saved of a file that is not valid TOML. A value that lacks its quotes is taken as text."""
    values: dict[str, Any] = {}
    for line in text.splitlines():
        try:
            values |= tomllib.loads(line)
        except tomllib.TOMLDecodeError:
            key, equals, value = line.partition("=")
            if equals:
                values[key.strip()] = value.strip().strip("\"'")
    return values


def read_toml(path: Path, on_mistake: OnMistake = refuse) -> dict[str, Any]:
    """If `on_mistake` returns, the rest of the file is still read, and a misspelt key counts as the nearest one."""
    try:
        content = path.read_bytes()
    except OSError as error:
        on_mistake(f"cannot read the settings in {path} ({error.strerror}); check --config")
        return {}
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        values = tomllib.loads(content.decode(encoding))
    except UnicodeDecodeError:
        on_mistake(f"{path} is not UTF-8; save it again in that encoding")
        values = _readable_lines(content.decode(encoding, "replace"))
    except tomllib.TOMLDecodeError as error:
        on_mistake(f'{path} is not valid TOML: {error}; write lines like label = "lab 3"')
        values = _readable_lines(content.decode(encoding))
    for key in [key for key in values if key not in KEYS]:
        close = _nearest(key.lower(), KEYS)
        fix = f"did you mean {close[0]}?" if close else "see docs/settings.md; the file has no [sections]"
        on_mistake(f"{path}: there is no setting {key!r}; {fix}")
        if close:
            values.setdefault(close[0], values[key])
    return values


def _default_data_dir(role: Role, own: bool, flags: Mapping[str, object]) -> Path:
    """A command that runs its `own` process never takes over the system service's folder; the others look there."""
    system_dir = SYSTEM_DATA_DIRS[role]
    if given_dir := flags.get("data_dir") or os.environ.get("IDLECAST_DATA_DIR"):
        is_system = Path(str(given_dir)) == system_dir
    else:
        is_system = not own and os.access(system_dir, os.R_OK | os.X_OK)
    return system_dir if is_system else user_data_dir()


def settings_file(role: Role, config: Path | None, own: bool, flags: Mapping[str, object]) -> Path:
    """The file that these arguments mean, whether or not it exists."""
    return named_settings_file(config) or default_settings_file(role, _default_data_dir(role, own, flags))


def _load(
    kind: type[Settings], role: Role, config: Path | None, own: bool, on_mistake: OnMistake, flags: Mapping[str, object]
) -> Settings:
    for line in unknown_variables():
        warn(line)
    path = settings_file(role, config, own, flags)
    from_file = read_toml(path, on_mistake) if named_settings_file(config) or path.is_file() else {}
    values: dict[str, Any] = {"data_dir": _default_data_dir(role, own, flags)}
    for field in msgspec.structs.fields(kind):
        name = field.name
        variable = f"{_PREFIX}{name.upper()}"
        if flags.get(name) is not None:
            values[name] = convert(field, flags[name], f"--{name.replace('_', '-')}")
            continue
        try:
            if os.environ.get(variable):
                values[name] = convert(field, os.environ[variable], variable)
            elif name in from_file:
                values[name] = convert(field, from_file[name], f"{path}: {name}")
        except InputError as error:
            on_mistake(str(error))
    if role == "collector" and not own and "fleet" not in values:
        # Commands beside a collector mean the fleet that it serves.
        with suppress(OSError, ValueError), as_owner(values["data_dir"]):
            values["fleet"] = (values["data_dir"] / SERVED_FLEET_FILE).read_text()
    try:
        return kind(**values)
    except ValueError as error:
        on_mistake(str(error))
    try:
        return kind(**{name: value for name, value in values.items() if name in CommonSettings.__struct_fields__})
    except ValueError as error:
        raise InputError(str(error)) from None


def agent_settings(
    config: Path | None = None, *, own: bool = False, on_mistake: OnMistake = refuse, **flags: object
) -> AgentSettings:
    """A command that must work despite a typo, such as `pause`, gives `warn` as `on_mistake`."""
    return _load(AgentSettings, "agent", config, own, on_mistake, flags)


def collector_settings(
    config: Path | None = None, *, own: bool = False, on_mistake: OnMistake = refuse, **flags: object
) -> CollectorSettings:
    return _load(CollectorSettings, "collector", config, own, on_mistake, flags)
