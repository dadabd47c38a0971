"""Clock times in the viewer's time zone: those that a page shows, and those that the viewer types into it."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from fastapi import Request

ZONE_COOKIE = "idlecast_zone"
"""dashboard.js sets it to the browser's zone."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME_OF_DAY = re.compile(r"\d?\d:\d\d")
_DATE = re.compile(r"\d{4}-")
_known_zones = cache(available_timezones)


def zone_of(request: Request) -> tzinfo:
    """UTC unless the browser names a zone that is known here."""
    name = request.cookies.get(ZONE_COOKIE)
    return ZoneInfo(name) if name and name != "UTC" and name in _known_zones() else UTC


def local_time(time_s: float, zone: tzinfo) -> datetime:
    return (_EPOCH + timedelta(seconds=time_s)).astimezone(zone)


def clock_time(time_s: float, zone: tzinfo, pattern: str = "%a %H:%M") -> str:
    return local_time(time_s, zone).strftime(pattern)


def offset_name(utc_offset_s: float) -> str:
    """Such as `UTC+05:30`."""
    hours, minutes = divmod(int(abs(utc_offset_s)) // 60, 60)
    return f"UTC{'-' if utc_offset_s < 0 else '+'}{hours:02}:{minutes:02}" if hours or minutes else "UTC"


def zone_name(zone: tzinfo, now_s: float) -> str:
    """Such as `America/New York, UTC-05:00`."""
    offset = offset_name((local_time(now_s, zone).utcoffset() or timedelta()).total_seconds())
    return offset if isinstance(zone, timezone) else f"{str(zone).replace('_', ' ')}, {offset}"


def typed_time(text: str, zone: tzinfo, now_s: float) -> datetime | None:
    """The next `22:00`, or a date and time, in `zone` unless it has an offset of its own. None for any other text."""
    spelled = text.strip().upper()
    with suppress(ValueError, OverflowError):
        if _DATE.match(spelled):
            moment = datetime.fromisoformat(spelled)
            return moment.replace(tzinfo=moment.tzinfo or zone)
        if _TIME_OF_DAY.match(spelled):
            time_of_day = time.fromisoformat(spelled if spelled[2] == ":" else f"0{spelled}")
            this_minute = local_time(now_s // 60 * 60, time_of_day.tzinfo or zone)
            today = datetime.combine(this_minute.date(), time_of_day, this_minute.tzinfo)
            return today if today >= this_minute else today + timedelta(days=1)
    return None
