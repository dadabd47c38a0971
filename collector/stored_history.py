"""The spells and hours that a host has sent, as a history."""

from collections.abc import Sequence

from idlecast.models.history import BUSY, HOUR, IDLE, STATE_NAMES, UNKNOWN, History
from idlecast.protocol.messages import Hour, Spell


def history_of(spells: Sequence[Spell], hours: Sequence[Hour]) -> History:
    """Gaps are unknown. The spell that is still running has not been sent, but its whole hours tell its state.

    Leaving it out would judge only the spells that ended, and so count failures alone on a steady host.
    """
    rows: list[tuple[int, int]] = []
    for spell in spells:
        rows += [(spell.start, STATE_NAMES.index(spell.state)), (spell.end, UNKNOWN)]
    end_s = spells[-1].end if spells else 0
    observed_until_s = end_s
    for hour in hours:
        whole = hour.observed_s == HOUR
        if hour.start < end_s:
            observed_until_s = max(observed_until_s, hour.start + HOUR if whole else 0)
        elif whole and hour.idle_fraction in (0, 1):
            # No spell has ended since the last one, so an unbroken watch means that this state began then.
            start_s = end_s if observed_until_s >= hour.start else hour.start
            observed_until_s = end_s = hour.start + HOUR
            rows += [(start_s, IDLE if hour.idle_fraction else BUSY), (end_s, UNKNOWN)]
    known = rows[:-1]
    return History.from_rows([time_s for time_s, _ in known], [state for _, state in known], end_s)
