"""Cuts a timeline of states into finished spells, hourly indicators and 5-minute loads. Pure."""

from msgspec import Struct, field

from idlecast.models.history import HOUR, SLOT_S, StateName
from idlecast.protocol.messages import Hour, Spell


class LoadSlot(Struct, frozen=True):
    slot: int
    percent: float


class OffsetChange(Struct, frozen=True):
    time_s: int
    offset_s: int


Record = Spell | Hour | LoadSlot | OffsetChange


class Mean(Struct):
    total: float = 0.0
    seconds: int = 0

    def add(self, percent: float | None, seconds: int) -> None:
        if percent is not None:
            self.total += percent * seconds
            self.seconds += seconds

    def value(self) -> float | None:
        return round(self.total / self.seconds, 2) if self.seconds else None


class OpenHour(Struct):
    observed_s: int = 0
    idle_s: int = 0
    intervals: int = 0
    load: Mean = field(default_factory=Mean)


class Timeline(Struct):
    """Everything before `cursor_s` is accounted for; `state` has run since `since_s`."""

    cursor_s: int
    since_s: int
    state: StateName = "unknown"
    offset_s: int | None = None
    hour: OpenHour = field(default_factory=OpenHour)
    slot: Mean = field(default_factory=Mean)

    def extend(self, until_s: int, state: StateName, load_percent: float | None, offset_s: int) -> list[Record]:
        """Records that the host was in `state` from the cursor to `until_s`, and returns what that finished."""
        records: list[Record] = []
        if until_s <= self.cursor_s:
            return records
        if state != self.state:
            if self.cursor_s > self.since_s:
                records.append(Spell(self.state, self.since_s, self.cursor_s))
            self.state = state
            self.since_s = self.cursor_s
        if self.offset_s is None:
            self.offset_s = offset_s
            records.append(OffsetChange(self.cursor_s, offset_s))
        while self.cursor_s < until_s:
            if state == "unknown" and not self.hour.observed_s:
                self.cursor_s = until_s  # nothing to add up, and the gap may be years long
            else:
                records += self._advance(min(until_s, (self.cursor_s // SLOT_S + 1) * SLOT_S), load_percent)
        if offset_s != self.offset_s:
            self.offset_s = offset_s
            records.append(OffsetChange(until_s, offset_s))
        return records

    def _advance(self, until_s: int, load_percent: float | None) -> list[Record]:
        seconds = until_s - self.cursor_s
        hour = self.hour
        if self.state == "idle":
            hour.intervals += self.cursor_s == self.since_s or self.cursor_s % HOUR == 0
            hour.idle_s += seconds
        if self.state != "unknown":
            hour.observed_s += seconds
            hour.load.add(load_percent, seconds)
            self.slot.add(load_percent, seconds)
        self.cursor_s = until_s
        records: list[Record] = []
        if until_s % SLOT_S == 0 and (percent := self.slot.value()) is not None:
            records.append(LoadSlot(until_s // SLOT_S, percent))
            self.slot = Mean()
        if until_s % HOUR == 0:
            fraction = hour.idle_s / hour.observed_s
            mean_s = hour.idle_s / max(hour.intervals, 1)
            offset_s = self.offset_s or 0
            records.append(
                Hour(until_s - HOUR, offset_s, hour.observed_s, fraction, hour.intervals, mean_s, hour.load.value())
            )
            self.hour = OpenHour()
        return records

    def retract_running_spell(self) -> int:
        """Removes as much of the running spell as no finished hour rests on, and returns how many seconds."""
        seconds = self.cursor_s - max(self.since_s, self.cursor_s // HOUR * HOUR)
        if seconds and self.state != "unknown":
            self.hour.observed_s -= seconds
            if self.state == "idle":
                self.hour.idle_s -= seconds
                self.hour.intervals -= 1
            self.hour.load = Mean()
            self.slot = Mean()
        self.cursor_s -= seconds
        return seconds
