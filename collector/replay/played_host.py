"""One host's history, as the messages that its agent would have sent."""

import hashlib
import re
import secrets
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from idlecast.models.forecast import Now, Prediction
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, HOUR, IDLE, OFF, SLOT_S, STATE_NAMES, UNKNOWN, History, Ints
from idlecast.models.hours import whole_hours
from idlecast.protocol.messages import Forecast, Hour, ReplayClock, Run, Spell, Status, StatusName
from idlecast.protocol.outbox import ListedRecords, Outbox

_STATUS_IN: dict[int, StatusName] = {IDLE: "online", BUSY: "online", OFF: "stopped", UNKNOWN: "lost"}


def host_id(name: str) -> str:
    """A trace's name for a host as an id that is safe in a topic. Names that differ stay apart."""
    slug = re.sub("[^a-z0-9]+", "-", name.lower())[:48].strip("-")
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return slug if slug and slug == name else f"{slug or 'host'}-{digest}"


def _mean_load(history: History, start_s: int, end_s: int) -> float | None:
    percent = history.load.between(start_s + 1, end_s).percent
    known = percent[~np.isnan(percent)]
    return round(float(known.mean()), 2) if len(known) else None


def finished_records(history: History) -> list[tuple[int, Spell | Hour]]:
    """Each finished spell and hour with the time at which it ended, in that order."""
    times_s, states = history.times_s.tolist(), history.states.tolist()
    ended: list[tuple[int, Spell | Hour]] = [
        (end_s, Spell(STATE_NAMES[state], start_s, end_s))
        for start_s, end_s, state in zip(times_s, times_s[1:], states, strict=False)
    ]
    hours = whole_hours(history, history.born_s // HOUR * HOUR, history.end_s)
    columns = (
        hours.starts_s,
        history.clock.offset_at(hours.starts_s),
        hours.observed_s,
        hours.fraction,
        hours.intervals,
    )
    for start_s, offset_s, observed_s, fraction, intervals in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        if observed_s:
            idle_s, load = round(fraction * HOUR), _mean_load(history, start_s, start_s + HOUR)
            hour = Hour(start_s, offset_s, observed_s, idle_s / observed_s, intervals, idle_s / max(intervals, 1), load)
            ended.append((start_s + HOUR, hour))
    return sorted(ended, key=lambda pair: pair[0])


class Cue(NamedTuple):
    """At `at_s` the host publishes `prediction`, or goes away if there is none."""

    at_s: int
    host: "PlayedHost"
    prediction: Prediction | None


class PlayedHost:
    def __init__(self, name: str, history: History, *, cores: int = 1, label: str | None = None) -> None:
        self.id, self.history = host_id(name), history
        self.status: Status | None = None
        self.forecast: Forecast | None = None
        self.outbox = Outbox(self.id)
        self._cores, self._label = cores, (label or name)[:100]
        ended = finished_records(history)
        self._ended_s, self.records = [at_s for at_s, _ in ended], ListedRecords([record for _, record in ended])
        self._boots_s = history.spells(IDLE, BUSY).starts_s.tolist()

    def origins(self, start_s: int, end_s: int, every_s: int) -> Ints:
        """When it speaks: at the start, at each change of state, and every so often while it is on."""
        history = self.history
        start_s, end_s = max(start_s, history.born_s), min(end_s, history.end_s)
        phase_s = int(hashlib.sha256(self.id.encode()).hexdigest(), 16) % every_s  # hosts do not speak in chorus
        ticks_s = np.arange(start_s + phase_s, end_s, every_s)
        times_s = np.unique([start_s, *history.times_s, *ticks_s[history.state_at(ticks_s) <= BUSY]])
        return times_s[(times_s >= start_s) & (times_s <= end_s)]

    def cues(self, forecaster: Forecaster, origins_s: Ints) -> Iterator[Cue]:
        awake = self.history.state_at(origins_s) <= BUSY
        predictions = forecaster.walk_forward(self.history, origins_s[awake])
        for at_s, is_awake in zip(origins_s.tolist(), awake.tolist(), strict=True):
            yield Cue(at_s, self, next(predictions) if is_awake else None)

    def advance(self, cue: Cue, life_s: int, wall_s: float, clock: ReplayClock | None) -> None:
        """Brings `status`, `forecast` and `records` to the cue. With no replayed `clock`, the host is synthetic."""
        at_s, history, before = cue.at_s, self.history, self.status
        state = int(history.state_at(at_s))
        self.records.released = bisect_right(self._ended_s, at_s)
        if before is None or before.status != _STATUS_IN[state]:
            started_ms = max(round(wall_s * 1000), before.run.started_ms + 1 if before else 0)
            run = before.run if before and before.status == "online" else Run(secrets.token_hex(8), started_ms)
            self.status = Status(host=self.id, run=run, status=_STATUS_IN[state])
        if cue.prediction and self.status:
            since_s = at_s - int(history.age_at(np.array([at_s]))[0])
            uptime_s = at_s - self._boots_s[bisect_right(self._boots_s, at_s) - 1]
            self.forecast = Forecast(
                host=self.id,
                run=self.status.run,
                issued_at=at_s,
                expires_at=at_s + life_s,
                now=Now(STATE_NAMES[state], since_s, _mean_load(history, at_s - SLOT_S, at_s), self._cores, uptime_s),
                label=self._label,
                utc_offset_s=int(history.clock.offset_at(at_s)),
                synthetic=clock is None,
                replay=clock,
                **asdict(cue.prediction),
            )
