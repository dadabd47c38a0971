"""Durations as people type and read them."""

import re

from idlecast.runtime.errors import InputError

_UNITS_S = {"w": 604800, "d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,12})?)\s*(w|d|h|min|m|s)\s*")
_LONGEST_S = 100 * 365 * 86400


def parse_duration(text: str) -> float:
    """Seconds in `90s`, `15m`, `1.5h`, `1h30m`, `2d` or a bare number of seconds."""
    spelled = text.strip().lower()
    spelled += "s" if re.fullmatch(r"[0-9.]+", spelled) else ""
    if len(spelled) < 100 and not _PART.sub("", spelled):
        seconds = sum(float(number) * _UNITS_S[unit] for number, unit in _PART.findall(spelled))
        if 0 < seconds <= _LONGEST_S:
            return seconds
    raise InputError(f"{text[:40]!r} is not a duration above zero; write it like 90s, 15m, 4h or 1h30m")


def format_duration(seconds: float) -> str:
    """The two largest units, such as `3 h 5 min`."""
    whole = max(int(seconds), 0)
    if whole < 60:
        return f"{whole} s"
    if whole < 3600:
        return f"{whole // 60} min"
    large, small = ("h", "min") if whole < 2 * 86400 else ("d", "h")
    count, rest = divmod(whole, _UNITS_S[large])
    rest //= _UNITS_S[small]
    return f"{count} {large} {rest} {small}" if rest else f"{count} {large}"
