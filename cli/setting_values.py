"""Turns what people type, such as "5m", "25%" or "yes", into the value of a setting."""

from pathlib import Path
from typing import Literal, get_args, get_origin

import msgspec

from idlecast.agent.weekly_times import split_rules
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

_SWITCHES = {"yes": "true", "on": "true", "no": "false", "off": "false"}
_SHARES = ("bound_quantile", "bound_confidence")
_DAY_S = 86400


def _to_path(kind: type, value: object) -> Path:
    if not isinstance(value, str | Path) or not str(value):
        raise TypeError("Expected a path")
    try:
        return Path(value).expanduser().absolute()
    except RuntimeError:
        raise ValueError("Expected a path whose ~ names a known user") from None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _choices(kind: object) -> list[str]:
    """The words that a setting of this type takes, if it takes only certain ones."""
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for part in get_args(kind) for choice in _choices(part)]


def _understood(field: msgspec.structs.FieldInfo, text: str) -> object:
    """A setting's name carries its unit, and so says which spellings it takes."""
    name = field.name
    if name == "quiet_hours":
        return split_rules(text)
    if get_origin(field.type) is tuple:
        return [item.strip() for item in text.split(",") if item.strip()]
    if _choices(field.type):
        return text.strip().lower()
    if field.type in (bool, bool | None):
        return _SWITCHES.get(text.lower(), text)
    if name.endswith("_s") and not _is_number(text):
        return parse_duration(text, allow_zero=True)
    if name.endswith("_days") and not _is_number(text):
        return parse_duration(text) / _DAY_S
    number = text.strip().removesuffix("%").strip()
    if text.strip().endswith("%") and _is_number(number):
        if name.endswith("_percent"):
            return float(number)
        if name in _SHARES:
            return float(number) / 100
    return text


def convert(field: msgspec.structs.FieldInfo, value: object, source: str) -> object:
    """`source` names the flag, variable or line that gave the value."""
    if isinstance(value, str) and field.type is not Path and value.encode(errors="replace").decode() != value:
        raise InputError(f"{source}: {value!r} is not UTF-8; check the terminal's encoding")
    try:
        understood = _understood(field, value) if isinstance(value, str) else value
        return msgspec.convert(understood, field.type, strict=False, dec_hook=_to_path)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except msgspec.ValidationError as error:
        expected = str(error).partition(", got")[0].replace("`", "").replace("Expected", "give")
        if choices := _choices(field.type):
            expected = f"choose from {', '.join(choices)}"
        raise InputError(f"{source}: {value!r} will not do; {expected}") from None
