"""One host's trace: as canonical rows, and as the history that the models read."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from idlecast.models.history import BUSY, DAY, HOUR, IDLE, SLOT_S, UNKNOWN, Clock, Floats, History, Ints, Load
from idlecast.models.idle_rule import IdleRule

TraceKind = Literal["state", "load"]

MAX_SPAN_S, SPAN_LIMIT = 30 * 365 * DAY, "30 years"
GAP_STEPS = 2.5
LONGEST_STEP_S = HOUR


@dataclass(frozen=True)
class HostTrace:
    host: str
    kind: TraceKind
    history: History


class Series(NamedTuple):
    """Rows in time order. The values are state codes or percentages."""

    times_s: Ints
    values: Floats


class HostRows(NamedTuple):
    host: str
    clock: Clock
    changes: Series
    samples: Series


def _holds_s(times_s: Ints) -> Ints:
    """How long each sample but the last stands for: until the next, or for one usual step where a gap follows."""
    steps_s = np.diff(times_s)
    apart = steps_s > 0
    if not apart.any():
        return steps_s
    # Judged among the neighbours, since a file may join recordings of different rates.
    nearby_s = sliding_window_view(np.pad(steps_s[apart], 5, "reflect"), 11)
    usual_s = np.zeros_like(steps_s)
    usual_s[apart] = np.minimum(np.partition(nearby_s, 5)[:, 5], LONGEST_STEP_S)
    return np.where(steps_s > np.maximum(GAP_STEPS * usual_s, 30), usual_s, steps_s)


def _states_of_load(samples: Series, rule: IdleRule) -> Series:
    """Each verdict holds from its sample on, when the agent would have reached it. A gap is unknown."""
    times_s, holds_s = samples.times_s, _holds_s(samples.times_s)
    gaps = np.flatnonzero(holds_s < np.diff(times_s))
    calm_needed_s, after_gap, states = 0.0, set((gaps + 1).tolist()), []
    for row, (percent, elapsed_s) in enumerate(zip(samples.values.tolist(), [0, *holds_s.tolist()], strict=True)):
        calm_needed_s = rule.step(0.0 if row in after_gap else calm_needed_s, percent, elapsed_s)
        states.append(BUSY if calm_needed_s else IDLE)
    times_s = np.insert(times_s, gaps + 1, times_s[gaps] + holds_s[gaps])
    codes = np.insert(np.array(states, np.float64), gaps + 1, UNKNOWN)
    kept = np.append(True, codes[1:] != codes[:-1])
    kept[-1] = True
    return Series(times_s[kept], codes[kept])


def _load(samples: Series) -> Load:
    """Where samples are usually further apart than a slot, each is held until the next."""
    load = Load.from_samples(*samples)
    steps_s = np.diff(samples.times_s)
    if not len(steps_s) or np.median(steps_s) < 1.5 * SLOT_S:
        return load
    ends_s = (load.first_slot + np.arange(len(load.percent))) * SLOT_S
    latest = np.searchsorted(samples.times_s, ends_s, "right") - 1
    held = ends_s < (samples.times_s + np.append(_holds_s(samples.times_s), 0))[latest]
    return Load(load.first_slot, np.where(np.isnan(load.percent) & held, samples.values[latest], load.percent))


def changes_of(rows: HostRows, rule: IdleRule) -> Series:
    return rows.changes if len(rows.changes.times_s) else _states_of_load(rows.samples, rule)


def host_trace(rows: HostRows, kind: TraceKind, rule: IdleRule) -> HostTrace:
    changes = changes_of(rows, rule)
    history = History.from_rows(*changes, int(changes.times_s[-1]), rows.clock, _load(rows.samples))
    return HostTrace(rows.host, kind, history)
