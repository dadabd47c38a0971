"""Gives the agent a past from a trace. Imported rows stay apart from observed ones, and on this machine."""

import numpy as np

from idlecast.agent.storage.history_builder import overlay_history
from idlecast.agent.storage.store import LOAD_DAYS, AgentStore
from idlecast.models.history import DAY, STATE_NAMES, UNKNOWN, Bools, Clock, History, Ints

Rows = dict[str, list[tuple[object, ...]]]


def _rows(history: History) -> Rows:
    times_s = history.times_s.tolist()
    load = history.load
    spells = zip(times_s, history.states.tolist(), [*times_s[1:], history.end_s], strict=False)
    slots = np.flatnonzero(~np.isnan(load.percent))
    return {
        "imported_spells": [(start, STATE_NAMES[s], end) for start, s, end in spells if s != UNKNOWN and end > start],
        "imported_load": list(zip((slots + load.first_slot).tolist(), load.percent[slots].tolist(), strict=True)),
        "imported_offsets": list(zip(history.clock.times_s.tolist(), history.clock.offsets_s.tolist(), strict=True)),
    }


def _is_known(history: History, times_s: Ints) -> Bools:
    known: Bools = (history.state_at(times_s) != UNKNOWN) & (times_s < history.end_s)
    return known


def _merged_clock(kept: History, added: History) -> Clock:
    """Each time has the offset of the history that gives its state. In a gap, the clock before the gap runs on."""
    edges = [np.concatenate([part.times_s, [part.end_s], part.clock.times_s]) for part in (kept, added)]
    times_s = np.unique(np.concatenate(edges))
    known_s = times_s[_is_known(kept, times_s) | _is_known(added, times_s)]
    if not len(known_s):
        return kept.clock
    latest_known_s = known_s[np.maximum(np.searchsorted(known_s, times_s, "right") - 1, 0)]
    from_kept = _is_known(kept, latest_known_s)
    return Clock.from_rows(times_s, np.where(from_kept, kept.clock.offset_at(times_s), added.clock.offset_at(times_s)))


def import_history(store: AgentStore, history: History, history_days: int, *, afresh: bool = False) -> bool:
    """Whether anything changed. Where an earlier import knows the state, it stays, unless `afresh`."""
    with store.transaction():
        before = store.read_history("imported_")
        kept = History.from_rows([], [], 0) if afresh else before
        merged = overlay_history(kept, history)
        clock = _merged_clock(kept, history)
        merged = merged.since(merged.end_s - history_days * DAY)
        load = merged.load.between(merged.end_s - LOAD_DAYS * DAY, merged.end_s)
        old = _rows(before)
        new = _rows(History(merged.times_s, merged.states, merged.end_s, 0, clock, load))
        if all(old[table] == new[table] for table in (new if afresh else ("imported_spells", "imported_load"))):
            return False
        for table, rows in new.items():
            store.db.execute(f"DELETE FROM {table}")
            if rows:
                store.db.conn.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)
        store.drop_fits()
    return True
