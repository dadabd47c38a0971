"""The moments at which one host could have started a job. It runs in any process."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from idlecast.collector.replay.scoring import ScoringWindow
from idlecast.collector.traces.spill import RecordArray
from idlecast.models.contract import Columns
from idlecast.models.curve import lasting_chance
from idlecast.models.curve_rows import curve_rows
from idlecast.models.history import IDLE, MINUTE, History, Ints
from idlecast.models.promises import remaining_idle

IDLE_BEFORE_START_S = 15 * MINUTE
"""HTCondor's usual rule for desktops."""
# A policy never looks at `until_s` or `censored`, which say what then became of the job.
_FIELDS = [("at_s", "i8"), ("host", "i4"), ("until_s", "i8"), ("censored", "?")]


class Openings(NamedTuple):
    """The simulation fills in `host`."""

    spells: RecordArray
    """For each idle spell that lasted long enough: when it had, and the host's `utc_offset_s`."""
    origins: RecordArray
    """For each origin at which the host was idle: each model's `chances`, for each length of job."""


def _spell_openings(history: History, window: ScoringWindow) -> RecordArray:
    spells = history.spells(IDLE)
    ready_s = np.maximum(spells.starts_s + IDLE_BEFORE_START_S, history.born_s + int(window.from_s))
    is_usable = (ready_s < spells.ends_s) & window.contains(ready_s - history.born_s)
    openings = np.zeros(is_usable.sum(), [*_FIELDS, ("utc_offset_s", "i4")])
    openings["at_s"] = ready_s[is_usable]
    openings["until_s"] = spells.ends_s[is_usable]
    openings["censored"] = spells.censored[is_usable]
    openings["utc_offset_s"] = history.clock.offset_at(openings["at_s"])
    return openings


def host_openings(
    history: History, origins_s: Ints, window: ScoringWindow, forecasts: Mapping[str, Columns], lengths_s: Sequence[int]
) -> Openings:
    """Models with no survival curve are left out."""
    remaining_s, censored = remaining_idle(history, origins_s)
    is_usable = (remaining_s > 0) & window.contains(origins_s - history.born_s)
    curves = {name: curve_rows(columns)[is_usable] for name, columns in forecasts.items() if "survival" in columns}
    origins = np.zeros(is_usable.sum(), [*_FIELDS, ("chances", [(name, "f4", (len(lengths_s),)) for name in curves])])
    origins["at_s"] = origins_s[is_usable]
    origins["until_s"] = (origins_s + remaining_s)[is_usable]
    origins["censored"] = censored[is_usable]
    for name, curve in curves.items():
        for column, length_s in enumerate(lengths_s):
            origins["chances"][name][:, column] = lasting_chance(curve, 0, length_s)
    return Openings(_spell_openings(history, window), origins)
