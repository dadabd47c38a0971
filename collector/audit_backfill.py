"""Gives a host a first record from a database of version 0.1.0, which had no audit.

That version kept each host's first forecast of each hour, and no wills. Those forecasts show when the host was seen
idle. Its history adds the failures that it admits between them, and `unknown` is one. This is the only use of history.
"""

import math
from collections.abc import Set
from random import Random

import numpy as np
from msgspec.structs import replace

from idlecast.collector.storage.reader import Reader
from idlecast.collector.stored_history import history_of
from idlecast.fleet.host_audit import BlindSpots, HostAudit
from idlecast.models.history import BUSY, DAY, HOUR, OFF, History
from idlecast.models.promises import PROMISED_HORIZONS_S, Promise, remaining_idle
from idlecast.protocol.standing import AUDITED_HORIZONS_S

_WINDOW_S = 14 * DAY
_FIELDS = {horizon_s: field for field, horizon_s in PROMISED_HORIZONS_S.items()}


def audit_stored_promises(reader: Reader, host: str, watched_hours: Set[int], random: Random) -> HostAudit:
    """`watched_hours` are the starts of the hours in which the collector is known to have run."""
    audit = HostAudit()
    by_hour = reader.promises_by_hour(host, _WINDOW_S)
    if not by_hour:
        return audit
    times_s = np.array([promise.at_s for promise in by_hour.values()], np.int64)
    history = _admitted_history(reader, host, int(times_s.min()))
    idle_s, is_lower_bound = remaining_idle(history, times_s)
    admits_end = ~is_lower_bound & ((idle_s > 0) | np.isin(history.state_at(times_s), (BUSY, OFF)))

    blind = BlindSpots()
    next_hour = 0
    idle_until_s = 0
    ends_then = False
    for index, (hour, promise) in enumerate(by_hour.items()):
        at_s = max(promise.at_s, audit.heard_at)
        if ends_then and idle_until_s <= at_s:
            audit.saw_end(idle_until_s, blind)
        elif hour > next_hour and idle_until_s < at_s and audit.offered_until is not None:  # an unexplained silence
            if next_hour in watched_hours:
                audit.saw_end(audit.heard_at, blind)
            else:
                audit.drop_promises()
        if promise.survive_1h is None:
            audit.saw_end(at_s, blind)
        else:
            audit.saw_idle(at_s, math.inf, _chances(promise), blind, random)
        next_hour = hour + HOUR
        idle_until_s = promise.at_s + int(idle_s[index])
        ends_then = bool(admits_end[index])
    return audit


def _admitted_history(reader: Reader, host: str, since_s: int) -> History:
    spells = [replace(s, state="off") if s.state == "unknown" else s for s in reader.spells(host, since_s)]
    return history_of(spells, reader.hours(host, since_s))


def _chances(promise: Promise) -> list[float]:
    return [getattr(promise, _FIELDS[s]) if s in _FIELDS else math.nan for s in AUDITED_HORIZONS_S]
