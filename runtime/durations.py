"""Durations as people type and read them."""

import re

from idlecast.runtime.errors import InputError

_UNITS_S = {"w": 604800, "d": 86400, "h": 3600, "min": 60, "s": 1}
_SPELLINGS = {
    "w": ("w", "wk", "wks", "week", "weeks"),
    "d": ("d", "day", "days"),
    "h": ("h", "hr", "hrs", "hour", "hours"),
    "min": ("m", "min", "mins", "minute", "minutes"),
    "s": ("s", "sec", "secs", "second", "seconds"),
}
_SPELLED_UNITS_S = {word: _UNITS_S[unit] for unit, words in _SPELLINGS.items() for word in words}
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,12})?)\s*([a-z]+)(?:\s*,\s*|\s+and\s+|\s*)")
_LONGEST_TEXT = 100
_LONGEST_S = 100 * 365 * 86400


def parse_duration(text: str, *, allow_zero: bool = False) -> float:
    """Seconds in `90s`, `15m`, `1.5h`, `1h30m`, `2 hours`, `1 day and 6 hours` or a bare number of seconds."""
    spelled = text.strip().lower()
    spelled += "s" if re.fullmatch(r"[0-9.]+", spelled) else ""
    parts = _PART.findall(spelled) if len(spelled) < _LONGEST_TEXT else []
    if parts and not _PART.sub("", spelled) and all(unit in _SPELLED_UNITS_S for _, unit in parts):
        seconds = sum(float(number) * _SPELLED_UNITS_S[unit] for number, unit in parts)
        if (allow_zero or seconds > 0) and seconds <= _LONGEST_S:
            return seconds
    kind = "a duration" if allow_zero else "a duration above zero"
    raise InputError(f"{text[:40]!r} is not {kind}; write it like 90s, 15m, 4h or 1h30m")


def format_exact_duration(seconds: float) -> str:
    """Every unit that is needed, such as `1 min 30 s`."""
    parts = []
    for unit in ("d", "h", "min"):
        count, seconds = divmod(round(seconds, 3), _UNITS_S[unit])
        if count:
            parts.append(f"{count:.0f} {unit}")
    if seconds or not parts:
        parts.append(f"{seconds:g} s")
    return " ".join(parts)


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
