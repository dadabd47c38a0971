"""A history on the host's local clock, where a day ago is always 86,400 seconds ago."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from idlecast.models.history import History, Ints

BATCH = 1024
_ROOM_BYTES = 16 << 20


def local_views(history: History, origins_s: Ints) -> Iterator[tuple[slice, History, Ints]]:
    """The origins in batches: each one's rows, then in local time the history up to its end and its origins.

    A batch never spans a change of UTC offset, so a later change cannot alter an earlier origin's view.
    """
    if len(origins_s) > BATCH // 4:
        # Freeing one large block, never touched, makes glibc keep a batch's arrays for reuse, not fault them in anew.
        np.empty(_ROOM_BYTES, np.uint8)
    cuts = {*np.searchsorted(origins_s, history.clock.times_s[1:]).tolist(), *range(0, len(origins_s), BATCH)}
    for first, after in pairwise(sorted({*cuts, len(origins_s)})):
        known = history.until(int(origins_s[after - 1]))
        changed_s, offset_s = int(known.clock.times_s[-1]), int(known.clock.offsets_s[-1])
        times_s = known.clock.local(known.times_s)
        if len(known.clock.times_s) > 1:
            # Where the clock was put back, the second pass over those times replaces the first.
            times_s = np.minimum(times_s, np.maximum(known.times_s, changed_s) + offset_s)
            times_s = np.minimum.accumulate(times_s[::-1])[::-1]
        rows = slice(first, after)
        yield rows, History.from_rows(times_s, known.states, known.end_s + offset_s), origins_s[rows] + offset_s
