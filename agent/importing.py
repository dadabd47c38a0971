"""Gives the agent a past from a trace. Imported rows stay apart from observed ones, and on this machine."""

import numpy as np

from idlecast.agent.past import overlaid
from idlecast.agent.store import LOAD_DAYS, Store
from idlecast.models.history import DAY, STATE_NAMES, UNKNOWN, History

Rows = dict[str, list[tuple[object, ...]]]


def _rows(history: History) -> Rows:
    times_s, load = history.times_s.tolist(), history.load
    spells = zip(times_s, history.states.tolist(), [*times_s[1:], history.end_s], strict=False)
    slots = np.flatnonzero(~np.isnan(load.percent))
    return {
        "imported_spells": [(start, STATE_NAMES[s], end) for start, s, end in spells if s != UNKNOWN and end > start],
        "imported_load": list(zip((slots + load.first_slot).tolist(), load.percent[slots].tolist(), strict=True)),
        "imported_offsets": list(zip(history.clock.times_s.tolist(), history.clock.offsets_s.tolist(), strict=True)),
    }


def import_history(store: Store, history: History, history_days: int, *, afresh: bool = False) -> bool:
    """Whether anything changed. Where an earlier import knows the state, it stays, unless `afresh`."""
    with store.db.atomic():
        store.put("generation", store.generation())  # starts the transaction as a writer
        before = store.read_history("imported_")
        merged = history if afresh else overlaid(before, history)
        merged = merged.since(merged.end_s - history_days * DAY)
        load = merged.load.between(merged.end_s - LOAD_DAYS * DAY, merged.end_s)
        old, new = _rows(before), _rows(History(merged.times_s, merged.states, merged.end_s, 0, merged.clock, load))
        if all(old[table] == new[table] for table in (new if afresh else ("imported_spells", "imported_load"))):
            return False
        for table, rows in new.items():
            store.db.execute(f"DELETE FROM {table}")
            if rows:
                store.db.conn.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)
        store.drop_fits()
    return True
