"""Reads times of the week as people write them: `22:00-07:00`, `Sat,Sun 10:00-18:00`, `Monday-Friday 9am-5pm`."""

import re
from collections.abc import Iterator

from idlecast.runtime.errors import InputError

DAY_MINUTES = 24 * 60
WEEK_MINUTES = 7 * DAY_MINUTES

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"weekday": "mon-fri", "weekend": "sat-sun", "daily": "mon-sun"}
_TIME = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*([ap]m)?", re.ASCII)
_DASH = re.compile(r"\s*[-\u2013\u2014]\s*|\s+to\s+")  # also en and em dashes
_AND = re.compile(r"\s*[,&]\s*|\s+and\s+")
_COMMA_AFTER_TIME = re.compile(r"(?:(?<=\d)|(?<=[ap]m))\s*,|;", re.IGNORECASE)
_COMMA_BEFORE_TIME = re.compile(r"(.*?),\s*(\d.*)")


def split_rules(text: str) -> list[str]:
    """The rules in one string, as in a variable. A comma ends a rule only after a time, so `Sat,Sun` stays whole."""
    rules = [rule.strip(" ,") for rule in _COMMA_AFTER_TIME.split(text) if rule.strip(" ,")]
    for rule in rules:
        if unclear := _COMMA_BEFORE_TIME.fullmatch(rule):
            days, times = unclear.groups()
            raise InputError(f'{rule!r} can be read in two ways; write "{days} {times}" or "{days}; {times}"')
    return rules


def _day(word: str) -> int:
    found = [day for day, name in enumerate(_DAYS) if len(word) >= 2 and f"{name}s".startswith(word)]
    if len(found) != 1:
        raise ValueError(word)
    return found[0]


def _days(text: str) -> Iterator[int]:
    for part in _AND.split(text or "daily"):
        first, *rest = _DASH.split(_GROUPS.get(part.removesuffix("s"), part))
        (last,) = rest or [first]
        count = (_day(last) - _day(first)) % 7 + 1
        yield from range(_day(first), _day(first) + count)


def _minute_of_day(text: str) -> int:
    match = _TIME.fullmatch(text)
    if match is None or not (match[2] or match[3]):  # "9-5" could end in the morning or the afternoon
        raise ValueError(text)
    hour = int(match[1])
    if match[3]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + (12 if match[3] == "pm" else 0)
    minute = hour * 60 + int(match[2] or 0)
    if minute > DAY_MINUTES:
        raise ValueError(text)
    return minute


def _minutes(text: str) -> Iterator[int]:
    """From the start of the day, and into the next for a range that passes midnight."""
    for part in _AND.split(text or "00:00-24:00"):
        start, end = map(_minute_of_day, _DASH.split(part))
        if start == end:
            raise ValueError(part)
        yield from range(start, end if end > start else end + DAY_MINUTES)


def minutes_of_week(rule: str) -> list[int]:
    """Counted from Monday 00:00. With no days it holds every day, and with no times all day."""
    text = rule.strip().lower()
    first_digit = re.search(r"\d|$", text)
    assert first_digit is not None
    days, times = text[: first_digit.start()].strip(" ,"), text[first_digit.start() :]
    try:
        if days or times:
            minutes = list(_minutes(times))
            return [(day * DAY_MINUTES + minute) % WEEK_MINUTES for day in _days(days) for minute in minutes]
    except ValueError:
        pass
    raise InputError(f"quiet_hours: cannot read {rule!r}; write it like 22:00-07:00, Sat-Sun or Mon-Fri 09:00-17:00")
