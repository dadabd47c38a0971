"""Time zones as arrays: which offset holds at a time, and which instants a local time may mean."""

import re
from bisect import bisect_left
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from idlecast.models.history import DAY, Bools, Clock, Ints
from idlecast.runtime.errors import InputError

_FIXED = re.compile(r"(?:utc|gmt)?([+-])([01]?\d):?([0-5]\d)?")
_CHUNK_S = 360 * DAY


def find_zone(name: str) -> tzinfo:
    """An IANA name in any letter case, or a fixed offset."""
    if fixed := _FIXED.fullmatch(name.strip().lower()):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.strip().lower():
                return ZoneInfo(known)
    raise InputError(f"{name[:60]!r} is not a time zone; write it like Europe/Paris, UTC or +05:30")


def _offset_s(zone: tzinfo, time_s: int) -> int:
    return int((datetime.fromtimestamp(time_s, zone).utcoffset() or timedelta()).total_seconds())


@cache
def _changes(zone: tzinfo, chunk: int) -> list[tuple[int, int]]:
    """The offset at the chunk's start, then each change within it."""
    changes = [(chunk * _CHUNK_S, _offset_s(zone, chunk * _CHUNK_S))]
    for day_s in range(chunk * _CHUNK_S, (chunk + 1) * _CHUNK_S, DAY):
        if (offset_s := _offset_s(zone, day_s + DAY)) != changes[-1][1]:
            seconds = range(day_s, day_s + DAY)
            at_s = day_s + bisect_left(seconds, True, key=lambda time_s: _offset_s(zone, time_s) != changes[-1][1])
            changes.append((at_s, offset_s))
    return changes


def zone_clock(zone: tzinfo, times_s: Ints) -> Clock:
    """Right from two days before the earliest of the times to two days after the latest."""
    first, last = (max(int(time_s), 0) // _CHUNK_S for time_s in (times_s.min() - 2 * DAY, times_s.max() + 2 * DAY))
    changes = np.array([change for chunk in range(first, last + 1) for change in _changes(zone, chunk)])
    return Clock.from_rows(changes[:, 0], changes[:, 1])


def offsets_of_local(clock: Clock, local_s: Ints) -> tuple[Ints, Ints, Bools]:
    """The offsets of the earlier and the later reading, which differ only in the hour that is lived twice, and which
    times were skipped when the clocks went forward. Those are read by the clock before the change."""
    before, after = clock.offset_at(local_s - DAY), clock.offset_at(local_s + DAY)
    before_fits, after_fits = (clock.offset_at(local_s - offsets) == offsets for offsets in (before, after))
    earlier = np.where(after_fits & ~before_fits, after, before)
    return earlier, np.where(after_fits, after, before), ~before_fits & ~after_fits
