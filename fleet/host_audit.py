"""Judges one host's promises to stay idle. It is told what was seen, in time order, and does no I/O.

Three rules keep the judgement fair:

- Each horizon has one open promise at a time. Overlapping promises fail together, and would count one event many times.
- A promise is judged when its horizon ends, also if it was broken early. The next one waits until then too.
- A promise whose horizon meets a blind spot is dropped, kept or broken. Which ones count never depends on the outcome.

A host dates its own forecasts, so it can promise what has already happened. Such hindsight can count against it, but
earns no proof, and does not mend a record that the collector has seen go bad.
"""

import math
from collections.abc import Sequence
from random import Random

from msgspec import Struct, field

from idlecast.fleet.tally import Tally
from idlecast.models.history import DAY
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord

_LONGEST_PAUSE_IN_HORIZONS = 0.25
"""A random pause follows each promise, so that a host cannot tell which of its forecasts are judged."""
_BLIND_SPOTS_KEPT_S = 30 * DAY


class BlindSpots:
    """The times in which the collector may have missed what hosts did."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []

    def add(self, start_s: float, end_s: float) -> None:
        spans = [span for span in self._spans if span[1] > end_s - _BLIND_SPOTS_KEPT_S]
        while spans and spans[-1][1] >= start_s:
            start_s = min(start_s, spans.pop()[0])
        self._spans = [*spans, (start_s, end_s)]

    def drop_after(self, now_s: float) -> None:
        """For a clock that has gone back, as when a replay starts again."""
        if self._spans and self._spans[-1][1] > now_s:
            self._spans = [(start_s, min(end_s, now_s)) for start_s, end_s in self._spans if start_s < now_s]

    def meet(self, start_s: float, end_s: float) -> bool:
        for span_start_s, span_end_s in reversed(self._spans):
            if span_start_s < end_s:
                return span_end_s > start_s
        return False


class OpenPromise(Struct, array_like=True):
    due_at: float
    chance: float
    foreseen_share: float
    """The share of the horizon that still lay ahead when the promise arrived."""
    broken: bool = False


class HorizonAudit(Struct, array_like=True):
    tally: Tally = field(default_factory=Tally)
    promise: OpenPromise | None = None
    next_promise_at: float = 0


class HostAudit(Struct, array_like=True):
    """It is stored as an array: add fields only at the end. Times are those that the host's forecasts carry."""

    horizons: list[HorizonAudit] = field(default_factory=lambda: [HorizonAudit() for _ in AUDITED_HORIZONS_S])
    heard_at: float = 0
    offered_until: float | None = None
    """When its forecast expires; None while it is not idle."""
    delay_s: float = 0
    """How long after its date the latest forecast arrived."""
    run_id: str = ""
    first_seen_at: float = 0
    """By the fleet's clock, not the host's."""

    def saw_idle(
        self,
        at_s: float,
        until_s: float,
        chances: Sequence[float],
        blind: BlindSpots,
        random: Random,
        late_s: float = 0,
    ) -> None:
        """`chances` are for the audited horizons, and NaN where none is given. They arrived `late_s` after `at_s`."""
        self.heard_at = at_s
        self.offered_until = until_s
        self.settle(at_s, blind)
        for horizon_s, horizon, chance in zip(AUDITED_HORIZONS_S, self.horizons, chances, strict=True):
            if horizon.promise is None and at_s >= horizon.next_promise_at and not math.isnan(chance):
                horizon.promise = OpenPromise(at_s + horizon_s, chance, max(1 - late_s / horizon_s, 0))
                horizon.next_promise_at = at_s + horizon_s * (1 + random.uniform(0, _LONGEST_PAUSE_IN_HORIZONS))

    def saw_end(self, at_s: float, blind: BlindSpots) -> None:
        """The host stopped being idle, or left, at this time."""
        self.heard_at = max(at_s, self.heard_at)
        self.offered_until = None
        for horizon in self.horizons:
            if horizon.promise and horizon.promise.due_at > self.heard_at:
                horizon.promise.broken = True
        self.settle(self.heard_at, blind)

    def pass_time(self, now_s: float, blind: BlindSpots) -> None:
        """Nothing has come from the host until now. If its forecast has expired, it left when it was last heard."""
        if self.offered_until is not None and now_s > self.offered_until:
            if blind.meet(self.heard_at, self.offered_until):
                self.drop_promises()
            self.saw_end(self.heard_at, blind)
        self.settle(now_s, blind)

    def settle(self, now_s: float, blind: BlindSpots) -> None:
        """A promise counts as kept only once the host has been heard at or after its end."""
        for horizon_s, horizon in zip(AUDITED_HORIZONS_S, self.horizons, strict=True):
            promise = horizon.promise
            if promise and promise.due_at <= (now_s if promise.broken else self.heard_at):
                horizon.promise = None
                made_at = promise.due_at - horizon_s
                kept = not promise.broken
                is_hindsight = promise.foreseen_share == 0
                would_mend = kept and is_hindsight and made_at > self.first_seen_at and horizon.tally.factor() < 1
                if not would_mend and not blind.meet(made_at, promise.due_at):
                    horizon.tally.add(horizon_s, promise.due_at, promise.chance, kept, promise.foreseen_share)

    def drop_promises(self) -> None:
        self.offered_until = None
        for horizon in self.horizons:
            horizon.promise = None

    def next_due_at(self) -> float:
        """When the passing of time alone will next change something."""
        times = [horizon.promise.due_at for horizon in self.horizons if horizon.promise and horizon.promise.broken]
        return min([*times, math.inf if self.offered_until is None else self.offered_until])

    def judged(self) -> int:
        return sum(horizon.tally.judged for horizon in self.horizons)

    def record(self) -> tuple[HorizonRecord, ...]:
        by_horizon = zip(AUDITED_HORIZONS_S, self.horizons, strict=True)
        return tuple(horizon.tally.record(horizon_s) for horizon_s, horizon in by_horizon if horizon.tally.judged)

    def without_promises(self) -> "HostAudit":
        horizons = [HorizonAudit(horizon.tally) for horizon in self.horizons]
        return HostAudit(horizons, self.heard_at, first_seen_at=self.first_seen_at)
