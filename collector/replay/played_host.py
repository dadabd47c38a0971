"""One host's history, as the messages that its agent would have sent."""

import hashlib
import re
import secrets
from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from idlecast.models.forecast import Now, Prediction
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, HOUR, IDLE, OFF, SLOT_S, STATE_NAMES, UNKNOWN, Bools, History, Ints
from idlecast.models.hours import whole_hours
from idlecast.protocol.messages import Forecast, Hour, ReplayClock, Run, Spell, Status, StatusName
from idlecast.protocol.outbox import InMemoryRecords, Outbox

_STATUS_OF_STATE: dict[int, StatusName] = {IDLE: "online", BUSY: "online", OFF: "stopped", UNKNOWN: "lost"}
_MAX_SLUG_CHARS = 48
_DIGEST_CHARS = 8
_MAX_LABEL_CHARS = 100
_RUN_ID_BYTES = 8


def host_id(name: str) -> str:
    """A trace's name for a host as an id that is safe in a topic. Names that differ stay apart."""
    slug = re.sub("[^a-z0-9]+", "-", name.lower())[:_MAX_SLUG_CHARS].strip("-")
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:_DIGEST_CHARS]
    return slug if slug and slug == name else f"{slug or 'host'}-{digest}"


def _mean_load(history: History, start_s: int, end_s: int) -> float | None:
    percent = history.load.between(start_s + 1, end_s).percent
    known = percent[~np.isnan(percent)]
    return round(float(known.mean()), 2) if len(known) else None


def _is_awake(history: History, times_s: Ints) -> Bools:
    return np.isin(history.state_at(times_s), (IDLE, BUSY))


def _finished_spells(history: History) -> Iterator[tuple[int, Spell]]:
    for (start_s, end_s), state in zip(pairwise(history.times_s.tolist()), history.states.tolist(), strict=False):
        yield end_s, Spell(STATE_NAMES[state], start_s, end_s)


def _finished_hours(history: History) -> Iterator[tuple[int, Hour]]:
    hours = whole_hours(history, history.born_s // HOUR * HOUR, history.end_s)
    offsets_s = history.clock.offset_at(hours.starts_s)
    columns = (hours.starts_s, offsets_s, hours.observed_s, hours.fraction, hours.intervals)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for start_s, offset_s, observed_s, fraction, intervals in rows:
        if observed_s:
            end_s = start_s + HOUR
            idle_s = round(fraction * HOUR)
            mean_interval_s = idle_s / max(intervals, 1)
            load = _mean_load(history, start_s, end_s)
            yield end_s, Hour(start_s, offset_s, observed_s, idle_s / observed_s, intervals, mean_interval_s, load)


def finished_records(history: History) -> list[tuple[int, Spell | Hour]]:
    """Each finished spell and hour with the time at which it ended, in that order."""
    records: list[tuple[int, Spell | Hour]] = [*_finished_spells(history), *_finished_hours(history)]
    return sorted(records, key=lambda pair: pair[0])


class HostEvent(NamedTuple):
    """At `at_s` the host publishes `prediction`, or goes away if there is none."""

    at_s: int
    host: "PlayedHost"
    prediction: Prediction | None


class PlayedHost:
    def __init__(self, name: str, history: History, *, cores: int = 1, label: str | None = None) -> None:
        self.id = host_id(name)
        self.history = history
        self.status: Status | None = None
        self.forecast: Forecast | None = None
        self.outbox = Outbox(self.id)
        finished = finished_records(history)
        self.records = InMemoryRecords([record for _, record in finished])
        self._record_ends_s = [end_s for end_s, _ in finished]
        self._cores = cores
        self._label = (label or name)[:_MAX_LABEL_CHARS]
        self._boot_times_s = history.spells(IDLE, BUSY).starts_s.tolist()

    def origins(self, start_s: int, end_s: int, every_s: int) -> Ints:
        """When it publishes: at the start, at each change of state, and periodically while it is on."""
        history = self.history
        start_s = max(start_s, history.born_s)
        end_s = min(end_s, history.end_s)
        phase_s = int(hashlib.sha256(self.id.encode()).hexdigest(), 16) % every_s  # so that hosts are staggered
        periodic_s = np.arange(start_s + phase_s, end_s, every_s)
        times_s = np.unique([start_s, *history.times_s, *periodic_s[_is_awake(history, periodic_s)]])
        return times_s[(times_s >= start_s) & (times_s <= end_s)]

    def events(self, forecaster: Forecaster, origins_s: Ints) -> Iterator[HostEvent]:
        awake = _is_awake(self.history, origins_s)
        predictions = forecaster.walk_forward(self.history, origins_s[awake])
        for at_s, is_awake in zip(origins_s.tolist(), awake.tolist(), strict=True):
            yield HostEvent(at_s, self, next(predictions) if is_awake else None)

    def advance(self, event: HostEvent, life_s: int, wall_s: float, clock: ReplayClock | None) -> None:
        """Brings `status`, `forecast` and `records` to the event. With no replayed `clock`, the host is synthetic."""
        at_s = event.at_s
        state = int(self.history.state_at(at_s))
        self.records.released = bisect_right(self._record_ends_s, at_s)
        if self.status is None or self.status.status != _STATUS_OF_STATE[state]:
            self.status = Status(host=self.id, run=self._run_at(wall_s), status=_STATUS_OF_STATE[state])
        if event.prediction:
            self.forecast = Forecast(
                host=self.id,
                run=self.status.run,
                issued_at=at_s,
                expires_at=at_s + life_s,
                now=self._now(at_s, state),
                label=self._label,
                utc_offset_s=int(self.history.clock.offset_at(at_s)),
                synthetic=clock is None,
                replay=clock,
                **asdict(event.prediction),
            )

    def _run_at(self, wall_s: float) -> Run:
        """A host that goes away ends its run. Any other change of status begins one, later than the last."""
        if self.status and self.status.status == "online":
            return self.status.run
        earliest_ms = self.status.run.started_ms + 1 if self.status else 0
        return Run(secrets.token_hex(_RUN_ID_BYTES), max(round(wall_s * 1000), earliest_ms))

    def _now(self, at_s: int, state: int) -> Now:
        since_s = at_s - int(self.history.age_at(np.array([at_s]))[0])
        boot_s = self._boot_times_s[bisect_right(self._boot_times_s, at_s) - 1]
        load = _mean_load(self.history, at_s - SLOT_S, at_s)
        return Now(STATE_NAMES[state], since_s, load, self._cores, at_s - boot_s)
