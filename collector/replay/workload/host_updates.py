"""What the hosts' agents would have published: each change of state, and each forecast made while idle."""

from collections.abc import Iterator, Mapping

import numpy as np

from idlecast.collector.traces.spill import RecordArray, SpillFile
from idlecast.models.contract import Columns
from idlecast.models.curve import CURVE_WIDTH
from idlecast.models.curve_rows import curve_rows
from idlecast.models.history import DAY, IDLE, UNKNOWN, Clock, History, Ints

_FIELDS = [("at_s", "i8"), ("host", "i4"), ("state", "i1"), ("utc_offset_s", "i4"), ("is_change", "?")]


def with_idle_starts(history: History, origins_s: Ints) -> Ints:
    """An agent also forecasts as soon as its host turns idle."""
    starts_s = history.spells(IDLE).starts_s
    return np.union1d(origins_s, starts_s[starts_s < history.end_s])


def host_updates(history: History, origins_s: Ints, forecasts: Mapping[str, Columns]) -> RecordArray:
    """`forecasts` are by model, for `origins_s`, which are `with_idle_starts`. Models with no curve are left out."""
    is_idle = history.state_at(origins_s) == IDLE
    times_s = np.unique(np.concatenate([history.times_s, origins_s[is_idle], [history.end_s]]))
    models = [name for name, columns in forecasts.items() if "survival" in columns]
    updates = np.zeros(len(times_s), [*_FIELDS, ("curves", [(name, "f4", (CURVE_WIDTH,)) for name in models])])
    updates["at_s"] = times_s
    updates["state"] = np.append(history.state_at(times_s[:-1]), UNKNOWN)
    updates["utc_offset_s"] = history.clock.offset_at(times_s)
    updates["is_change"] = np.append(True, np.diff(updates["state"]) | np.diff(updates["utc_offset_s"]))
    for name in models:
        updates["curves"][name][times_s.searchsorted(origins_s[is_idle])] = curve_rows(forecasts[name])[is_idle]
    return updates


class FleetUpdates:
    """Takes updates a host at a time and gives them a day at a time, so that memory does not grow with the trace."""

    def __init__(self) -> None:
        self.models: tuple[str, ...] = ()
        self.clocks: dict[str, Clock] = {}
        """By host, in the order added."""
        self.start_s = 0
        self.end_s = 0
        """The last time at which any host was idle."""
        self._by_day: SpillFile | None = None

    @property
    def hosts(self) -> list[str]:
        """A host's number is its place here, so that the order of the trace's rows decides no tie."""
        return sorted(self.clocks)

    def add_host(self, name: str, updates: RecordArray) -> None:
        if self._by_day is None:
            self._by_day = SpillFile(updates.dtype)
            self.models = updates.dtype["curves"].names or ()
            self.start_s = int(updates["at_s"][0])
        records = updates.copy()
        records["host"] = len(self.clocks)
        self._by_day.add(records["at_s"] // DAY, records)
        self.clocks[name] = Clock.from_rows(records["at_s"], records["utc_offset_s"])
        self.start_s = min(self.start_s, int(records["at_s"][0]))
        self.end_s = int(records["at_s"][1:][records["state"][:-1] == IDLE].max(initial=self.end_s))

    def days(self) -> Iterator[RecordArray]:
        """Each in order of time."""
        numbers = {name: number for number, name in enumerate(self.hosts)}
        renumbered = np.array([numbers[name] for name in self.clocks])
        for day in self._by_day.groups() if self._by_day else ():
            in_order = day.take(day["at_s"].argsort(kind="stable"))
            in_order["host"] = renumbered[in_order["host"]]
            yield in_order

    def close(self) -> None:
        if self._by_day:
            self._by_day.close()
