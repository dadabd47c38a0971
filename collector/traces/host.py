"""One host's trace: as ordered series, and as the history that the models read."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from idlecast.models.history import BUSY, DAY, HOUR, IDLE, SLOT_S, UNKNOWN, Clock, Floats, History, Ints, Load
from idlecast.models.idle_rule import IdleRule, LoadTimers

TraceKind = Literal["state", "load"]

MAX_SPAN_YEARS = 30
MAX_SPAN_S = MAX_SPAN_YEARS * 365 * DAY

# A step between two samples is a gap if it exceeds both this many usual steps and this many seconds.
_GAP_STEPS = 2.5
_MIN_GAP_S = 30
_MAX_USUAL_STEP_S = HOUR
_MEDIAN_RADIUS = 5  # the usual step is a rolling median, since a file may join recordings of different rates
_SPARSE_STEP_S = 1.5 * SLOT_S


@dataclass(frozen=True)
class HostTrace:
    host: str
    kind: TraceKind
    history: History


class TimeSeries(NamedTuple):
    """In time order. The values are state codes or percentages."""

    times_s: Ints
    values: Floats


class HostSeries(NamedTuple):
    """A host's changes of state and its load samples. Either may be empty."""

    host: str
    clock: Clock
    changes: TimeSeries
    samples: TimeSeries


def _sample_durations_s(times_s: Ints) -> Ints:
    """How long each sample but the last stands for: until the next, or for one usual step where a gap follows."""
    steps_s = np.diff(times_s)
    nonzero = steps_s > 0
    if not nonzero.any():
        return steps_s
    padded_s = np.pad(steps_s[nonzero], _MEDIAN_RADIUS, "reflect")
    windows_s = sliding_window_view(padded_s, 2 * _MEDIAN_RADIUS + 1)
    medians_s = np.partition(windows_s, _MEDIAN_RADIUS)[:, _MEDIAN_RADIUS]
    usual_s = np.zeros_like(steps_s)
    usual_s[nonzero] = np.minimum(medians_s, _MAX_USUAL_STEP_S)
    is_gap = steps_s > np.maximum(_GAP_STEPS * usual_s, _MIN_GAP_S)
    return np.where(is_gap, usual_s, steps_s)


def _load_to_states(samples: TimeSeries, rule: IdleRule) -> TimeSeries:
    """Each state holds from its sample on, when the agent would have reached it. A gap is unknown."""
    times_s = samples.times_s
    durations_s = _sample_durations_s(times_s)
    before_gap = np.flatnonzero(durations_s < np.diff(times_s))
    after_gap = set((before_gap + 1).tolist())

    states = []
    timers = LoadTimers()
    for row, (percent, elapsed_s) in enumerate(zip(samples.values.tolist(), [0, *durations_s.tolist()], strict=True)):
        if row in after_gap:
            timers = LoadTimers()
        timers = rule.step(timers, percent, elapsed_s)
        states.append(BUSY if timers.is_busy else IDLE)

    times_s = np.insert(times_s, before_gap + 1, times_s[before_gap] + durations_s[before_gap])
    codes = np.insert(np.array(states, np.float64), before_gap + 1, UNKNOWN)
    keep = np.append(True, codes[1:] != codes[:-1])
    keep[-1] = True  # the last row ends the trace
    return TimeSeries(times_s[keep], codes[keep])


def _resample_load(samples: TimeSeries) -> Load:
    """Means over slots. Where samples are usually further apart than a slot, each is carried forward to the next."""
    load = Load.from_samples(samples.times_s, samples.values)
    steps_s = np.diff(samples.times_s)
    if not len(steps_s) or np.median(steps_s) < _SPARSE_STEP_S:
        return load
    slot_ends_s = (load.first_slot + np.arange(len(load.percent))) * SLOT_S
    latest_sample = np.searchsorted(samples.times_s, slot_ends_s, "right") - 1
    sample_ends_s = samples.times_s + np.append(_sample_durations_s(samples.times_s), 0)
    fill = np.isnan(load.percent) & (slot_ends_s < sample_ends_s[latest_sample])
    return Load(load.first_slot, np.where(fill, samples.values[latest_sample], load.percent))


def state_changes(series: HostSeries, rule: IdleRule) -> TimeSeries:
    """The recorded ones, or else those that the idle rule finds in the load."""
    return series.changes if len(series.changes.times_s) else _load_to_states(series.samples, rule)


def host_trace(series: HostSeries, kind: TraceKind, rule: IdleRule) -> HostTrace:
    times_s, states = state_changes(series, rule)
    history = History.from_rows(times_s, states, int(times_s[-1]), series.clock, _resample_load(series.samples))
    return HostTrace(series.host, kind, history)
