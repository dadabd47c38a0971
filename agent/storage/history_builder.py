"""Builds the models' `History` from the agent's records. Pure."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from idlecast.agent.timeline import LoadSlot, OffsetChange, Timeline
from idlecast.models.history import STATE_NAMES, UNKNOWN, Clock, History, Load
from idlecast.protocol.messages import Spell


def _overlay_load(top: Load, bottom: Load) -> Load:
    parts = [load for load in (bottom, top) if len(load.percent)]
    if len(parts) < 2:
        return parts[0] if parts else top
    first = min(load.first_slot for load in parts)
    percent = np.full(max(load.first_slot + len(load.percent) for load in parts) - first, np.nan)
    for load in parts:
        start = load.first_slot - first
        np.copyto(percent[start : start + len(load.percent)], load.percent, where=~np.isnan(load.percent))
    return Load(first, percent)


def overlay_history(top: History, bottom: History) -> History:
    """`top` wherever it knows the state or the load, and `bottom` elsewhere. The clock is `top`'s from its birth."""
    load = _overlay_load(top.load, bottom.load)
    if not len(top.times_s) or not len(bottom.times_s):
        return replace(top if len(top.times_s) else bottom, load=load)
    end_s = max(top.end_s, bottom.end_s)
    top = top.until(end_s)
    bottom = bottom.until(end_s)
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


def extend_history(past: History, records: Iterable[object], timeline: Timeline | None) -> History:
    """`past`, then newer records, then the timeline's running spell. These replace whatever they overlap."""
    rows: list[tuple[int, int]] = []
    clock = past.clock
    load = past.load
    end_s = past.end_s
    for record in records:
        if isinstance(record, Spell):
            rows += [(record.start, STATE_NAMES.index(record.state)), (record.end, UNKNOWN)]
            end_s = record.end
        elif isinstance(record, LoadSlot):
            load = _overlay_load(Load(record.slot, np.array([record.percent])), load)
        elif isinstance(record, OffsetChange):
            is_placeholder = clock is past.clock and not len(past.times_s)  # an empty history's clock says nothing
            kept = (clock.times_s < record.time_s) & (not is_placeholder)
            times_s = clock.times_s[kept]
            offsets_s = clock.offsets_s[kept]
            clock = Clock.from_rows(np.append(times_s, record.time_s), np.append(offsets_s, record.offset_s))
    if timeline:
        rows.append((timeline.since_s, STATE_NAMES.index(timeline.state)))
        end_s = timeline.cursor_s
    if not rows:
        return replace(past, clock=clock, load=load)
    before = past.until(rows[0][0])
    new_times_s, new_states = zip(*rows, strict=True)
    born_s = past.born_s if len(before.times_s) else None
    times_s = np.append(before.times_s, new_times_s)
    states = np.append(before.states, new_states)
    return History.from_rows(times_s, states, end_s, clock, load, born_s)
