"""What is known of one host: its states, its local clock and its load. Times are whole UTC epoch seconds."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
_Whole = TypeVar("_Whole", int, Ints)

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
SLOT_S = 300
_EPOCH_WEEKDAY = 3  # a Thursday, counting from Monday at 0
_SATURDAY = 5

StateName = Literal["idle", "busy", "off", "unknown"]
STATE_NAMES: tuple[StateName, ...] = ("idle", "busy", "off", "unknown")
IDLE, BUSY, OFF, UNKNOWN = range(4)


@dataclass(frozen=True)
class Clock:
    """The host's local clock: each UTC offset holds from its time on, and the first also before."""

    times_s: Ints
    offsets_s: Ints

    @classmethod
    def fixed(cls, offset_s: int = 0) -> Self:
        return cls.from_rows([0], [offset_s])

    @classmethod
    def from_rows(cls, times_s: ArrayLike, offsets_s: ArrayLike) -> Self:
        """From offsets seen at ascending times; repeats are dropped."""
        times = np.asarray(times_s, np.int64)
        offsets = np.asarray(offsets_s, np.int64)
        if not len(times):
            return cls.fixed()
        changed = np.append(True, offsets[1:] != offsets[:-1])
        return cls(times[changed], offsets[changed])

    def offset_at(self, times_s: ArrayLike) -> Ints:
        row = np.searchsorted(self.times_s, np.asarray(times_s), "right") - 1
        return self.offsets_s[np.maximum(row, 0)]

    def local(self, times_s: Ints) -> Ints:
        return times_s + self.offset_at(times_s)

    def until(self, end_s: int) -> Self:
        count = max(int(np.searchsorted(self.times_s, end_s, "right")), 1)
        return type(self)(self.times_s[:count], self.offsets_s[:count])


def ceil_div(dividend: _Whole, divisor: int) -> _Whole:
    return -(-dividend // divisor)


def is_weekend(local_s: Ints) -> Bools:
    weekday = (local_s // DAY + _EPOCH_WEEKDAY) % 7
    return weekday >= _SATURDAY


@dataclass(frozen=True)
class Load:
    """Mean owner load in percent for each 5-minute slot, NaN where unobserved.

    Slot k covers the times ((k - 1) * 300, k * 300], so at time t the slots up to t // 300 are complete.
    """

    first_slot: int = 0
    percent: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def from_samples(cls, times_s: ArrayLike, percent: ArrayLike) -> Self:
        slots = ceil_div(np.asarray(times_s, np.int64), SLOT_S)
        if not len(slots):
            return cls()
        first = int(slots.min())
        counts = np.bincount(slots - first)
        totals = np.bincount(slots - first, np.asarray(percent, np.float64))
        return cls(first, np.where(counts > 0, totals / np.maximum(counts, 1), np.nan))

    def between(self, start_s: int, end_s: int) -> Self:
        """The slots that end within [start_s, end_s]."""
        first = max(ceil_div(start_s, SLOT_S) - self.first_slot, 0)
        after = max(end_s // SLOT_S - self.first_slot + 1, 0)
        return type(self)(self.first_slot + first, self.percent[first:after])


class Spells(NamedTuple):
    """Runs of some states. A censored run ended in `unknown` or is still running, so it is a lower bound."""

    starts_s: Ints
    ends_s: Ints
    censored: Bools

    @property
    def lengths_s(self) -> Ints:
        return self.ends_s - self.starts_s


@dataclass(frozen=True)
class History:
    """`states[i]` holds from `times_s[i]` to the next time; the last one is still running at `end_s`.

    Times ascend strictly and neighbouring states differ. Before the first time the state is unknown.
    `born_s` is when observation of the host began: it stays put when old rows are cut off.
    """

    times_s: Ints
    states: Ints
    end_s: int
    born_s: int
    clock: Clock = field(default_factory=Clock.fixed)
    load: Load = field(default_factory=Load)

    @classmethod
    def from_rows(
        cls,
        times_s: ArrayLike,
        states: ArrayLike,
        end_s: int,
        clock: Clock | None = None,
        load: Load | None = None,
        born_s: int | None = None,
    ) -> Self:
        """From rows in time order. Of rows with one time the last counts, and repeated states are merged."""
        times = np.asarray(times_s, np.int64)
        codes = np.asarray(states, np.int64)
        if len(times):
            last_at_its_time = np.flatnonzero(np.append(times[1:] != times[:-1], True))
            changed = np.append(True, np.diff(codes[last_at_its_time]) != 0)
            rows = last_at_its_time[changed]
            times = times[rows]
            codes = codes[rows]
        if born_s is None:
            born_s = int(times[0]) if len(times) else end_s
        return cls(times, codes, end_s, born_s, clock or Clock.fixed(), load or Load())

    def until(self, end_s: int) -> Self:
        """What was known at `end_s`. Past the history's own end, the state is unknown."""
        count = int(np.searchsorted(self.times_s, end_s, "right"))
        times = self.times_s[:count]
        states = self.states[:count]
        if end_s > self.end_s and count and states[-1] != UNKNOWN:
            closed = self.from_rows(np.append(times, self.end_s), np.append(states, UNKNOWN), end_s)
            times = closed.times_s
            states = closed.states
        clock = self.clock.until(end_s)
        load = self.load.between(0, end_s)
        return replace(self, times_s=times, states=states, end_s=end_s, clock=clock, load=load)

    def since(self, start_s: int) -> Self:
        """Without the spells that ended by `start_s`. The one running then keeps its true start, and so its age."""
        first = max(int(np.searchsorted(self.times_s, start_s, "right")) - 1, 0)
        load = self.load.between(start_s, self.end_s)
        return replace(self, times_s=self.times_s[first:], states=self.states[first:], load=load)

    def state_at(self, times_s: ArrayLike) -> Ints:
        return np.append(UNKNOWN, self.states)[np.searchsorted(self.times_s, np.asarray(times_s), "right")]

    def age_at(self, times_s: Ints) -> Ints:
        """How long the state at each time had lasted; 0 before the first row."""
        row = np.searchsorted(self.times_s, times_s, "right")
        return np.where(row > 0, times_s - np.append(0, self.times_s)[row], 0)

    def seconds_in(self, state: int, starts_s: Ints, ends_s: Ints) -> Ints:
        """Recorded seconds of one state within each [start, end)."""
        return self._seconds_between(self.states == state, starts_s, ends_s)

    def seconds_observed(self, starts_s: Ints, ends_s: Ints) -> Ints:
        """Recorded seconds of any known state within each [start, end)."""
        return self._seconds_between(self.states != UNKNOWN, starts_s, ends_s)

    def _seconds_between(self, counted: Bools, starts_s: Ints, ends_s: Ints) -> Ints:
        edges_s = np.append(self.times_s, self.end_s)
        totals_s = np.append(0, np.cumsum(np.diff(edges_s) * counted))
        # Exact, as every slope is 0 or 1.
        seconds: Floats = np.interp(ends_s, edges_s, totals_s) - np.interp(starts_s, edges_s, totals_s)
        return seconds.astype(np.int64)

    def spells(self, *states: int) -> Spells:
        """The runs of any of the given states: `spells(IDLE)` are idle spells, `spells(IDLE, BUSY)` uptimes."""
        inside = np.zeros(len(self.states) + 2, np.bool_)
        for state in states:
            inside[1:-1] |= self.states == state
        first = np.flatnonzero(inside[1:] & ~inside[:-1])
        after = np.flatnonzero(~inside[1:] & inside[:-1])
        edges = np.append(self.times_s, self.end_s)
        return Spells(edges[first], edges[after], np.append(self.states, UNKNOWN)[after] == UNKNOWN)
