"""Builds the models' `History` from the agent's records. Pure."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from idlecast.agent.timeline import Ledger, LoadSlot, OffsetChange
from idlecast.models.history import STATE_NAMES, UNKNOWN, Clock, History, Load
from idlecast.protocol.messages import Spell


def _load_overlaid(top: Load, bottom: Load) -> Load:
    parts = [load for load in (bottom, top) if len(load.percent)]
    if len(parts) < 2:
        return parts[0] if parts else top
    first = min(load.first_slot for load in parts)
    percent = np.full(max(load.first_slot + len(load.percent) for load in parts) - first, np.nan)
    for load in parts:
        place = percent[load.first_slot - first :][: len(load.percent)]
        np.copyto(place, load.percent, where=~np.isnan(load.percent))
    return Load(first, percent)


def overlaid(top: History, bottom: History) -> History:
    """`top` wherever it knows the state or the load, and `bottom` elsewhere. The clock is `top`'s from its birth."""
    load = _load_overlaid(top.load, bottom.load)
    if not len(top.times_s) or not len(bottom.times_s):
        return replace(top if len(top.times_s) else bottom, load=load)
    end_s = max(top.end_s, bottom.end_s)
    top, bottom = top.until(end_s), bottom.until(end_s)
    times_s = np.sort(np.concatenate([top.times_s, bottom.times_s]), kind="stable")
    states = top.state_at(times_s)
    states = np.where(states == UNKNOWN, bottom.state_at(times_s), states)
    earlier = bottom.clock.times_s < top.born_s
    later_s = np.append(top.born_s, top.clock.times_s[top.clock.times_s > top.born_s])
    clock = Clock.from_rows(
        np.append(bottom.clock.times_s[earlier], later_s),
        np.append(bottom.clock.offsets_s[earlier], top.clock.offset_at(later_s)),
    )
    return History.from_rows(times_s, states, end_s, clock, load, min(top.born_s, bottom.born_s))


def extended(past: History, records: Iterable[object], ledger: Ledger | None) -> History:
    """`past`, then newer records, then the ledger's running spell. These replace whatever they overlap."""
    rows: list[tuple[int, int]] = []
    clock, load, end_s = past.clock, past.load, past.end_s
    for record in records:
        if isinstance(record, Spell):
            rows += [(record.start, STATE_NAMES.index(record.state)), (record.end, UNKNOWN)]
            end_s = record.end
        elif isinstance(record, LoadSlot):
            load = _load_overlaid(Load(record.slot, np.array([record.percent])), load)
        elif isinstance(record, OffsetChange):
            kept = clock.times_s < (record.time_s if len(past.times_s) or clock is not past.clock else -1)
            times_s, offsets_s = clock.times_s[kept], clock.offsets_s[kept]
            clock = Clock.from_rows(np.append(times_s, record.time_s), np.append(offsets_s, record.offset_s))
    if ledger:
        rows.append((ledger.since_s, STATE_NAMES.index(ledger.state)))
        end_s = ledger.cursor_s
    if not rows:
        return replace(past, clock=clock, load=load)
    before = past.until(rows[0][0])
    new_times_s, new_states = zip(*rows, strict=True)
    born_s = past.born_s if len(before.times_s) else None
    times_s, states = np.append(before.times_s, new_times_s), np.append(before.states, new_states)
    return History.from_rows(times_s, states, end_s, clock, load, born_s)
