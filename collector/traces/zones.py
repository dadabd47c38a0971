"""Time zones as arrays: which offset holds at a time, and which instants a local time may mean."""

import re
from bisect import bisect_left
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from idlecast.collector.traces.text import MAX_QUOTED_CHARS
from idlecast.models.history import DAY, Bools, Clock, Ints
from idlecast.runtime.errors import InputError

_FIXED_OFFSET = re.compile(r"(?:utc|gmt)?(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?")
_CHUNK_S = 360 * DAY  # transitions are found, and cached, this much at a time
_MARGIN_S = 2 * DAY


def find_zone(name: str) -> tzinfo:
    """An IANA name in any letter case, or a fixed offset."""
    lower_name = name.strip().lower()
    if fixed := _FIXED_OFFSET.fullmatch(lower_name):
        offset = timedelta(hours=int(fixed["hours"]), minutes=int(fixed["minutes"] or 0))
        return timezone(-offset if fixed["sign"] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == lower_name:
                return ZoneInfo(known)
    raise InputError(f"{name[:MAX_QUOTED_CHARS]!r} is not a time zone; write it like Europe/Paris, UTC or +05:30")


def _offset_s(zone: tzinfo, time_s: int) -> int:
    offset = datetime.fromtimestamp(time_s, zone).utcoffset() or timedelta()
    return int(offset.total_seconds())


def _transition_within_day(zone: tzinfo, day_start_s: int, old_offset_s: int) -> int:
    seconds = range(day_start_s, day_start_s + DAY)
    return day_start_s + bisect_left(seconds, True, key=lambda time_s: _offset_s(zone, time_s) != old_offset_s)


@cache
def _transitions(zone: tzinfo, chunk: int) -> list[tuple[int, int]]:
    """Times and offsets: at the chunk's start, then at each transition within it."""
    start_s = chunk * _CHUNK_S
    offset_s = _offset_s(zone, start_s)
    transitions = [(start_s, offset_s)]
    for day_start_s in range(start_s, start_s + _CHUNK_S, DAY):
        next_offset_s = _offset_s(zone, day_start_s + DAY)
        if next_offset_s != offset_s:
            transitions.append((_transition_within_day(zone, day_start_s, offset_s), next_offset_s))
            offset_s = next_offset_s
    return transitions


def zone_clock(zone: tzinfo, times_s: Ints) -> Clock:
    """Right from two days before the earliest of the times to two days after the latest."""
    first_chunk = max(int(times_s.min()) - _MARGIN_S, 0) // _CHUNK_S
    last_chunk = max(int(times_s.max()) + _MARGIN_S, 0) // _CHUNK_S
    transitions = [pair for chunk in range(first_chunk, last_chunk + 1) for pair in _transitions(zone, chunk)]
    transition_times_s, offsets_s = np.array(transitions).T
    return Clock.from_rows(transition_times_s, offsets_s)


class LocalOffsets(NamedTuple):
    """The two offsets differ only for an ambiguous time, in the hour that repeats when the clocks go back.

    A nonexistent time, skipped when the clocks go forward, gets the offset from before the transition.
    """

    earlier_s: Ints
    later_s: Ints
    nonexistent: Bools


def offsets_of_local_times(clock: Clock, local_s: Ints) -> LocalOffsets:
    day_before_s = clock.offset_at(local_s - DAY)
    day_after_s = clock.offset_at(local_s + DAY)
    before_fits = clock.offset_at(local_s - day_before_s) == day_before_s
    after_fits = clock.offset_at(local_s - day_after_s) == day_after_s
    return LocalOffsets(
        earlier_s=np.where(after_fits & ~before_fits, day_after_s, day_before_s),
        later_s=np.where(after_fits, day_after_s, day_before_s),
        nonexistent=~before_fits & ~after_fits,
    )
