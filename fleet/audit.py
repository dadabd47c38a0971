"""The audit of a fleet: it turns the messages that a collector sees into judgements. It does no I/O.

A promise is broken by anything that takes its host off offer: a forecast that is not idle, a will, a goodbye, a pause,
a cleared topic or an expiry. The history that a host sends plays no part.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from random import Random

import msgspec

from idlecast.fleet.host_audit import BlindSpots, HostAudit
from idlecast.fleet.view import SINCE_TOLERANCE_S
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.protocol.messages import MAX_CLOCK_AHEAD_S, MAX_FORECAST_LIFE_S, Forecast
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord

_CURVE_COLUMNS = [SURVIVAL_HORIZONS_S.index(horizon_s) for horizon_s in AUDITED_HORIZONS_S]
_NO_CHANCES = [math.nan] * len(AUDITED_HORIZONS_S)
_DECODER = msgspec.msgpack.Decoder(HostAudit)

# A record is worth publishing at once if it has moved by this much.
_FACTOR_STEP = 0.02
_PROOF_STEP = 0.2
_SHARE_STEP = 0.15
_JUDGED_GROWTH = 1.25


def pack(audit: HostAudit) -> bytes:
    return msgspec.msgpack.encode(audit)


def unpack(packed: bytes) -> HostAudit:
    return _DECODER.decode(packed)


class Audit:
    """Every `now_s` is by the fleet's clock. Hosts are kept packed, which takes a quarter of the memory."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.blind_spots = BlindSpots()
        self.newly_judged: set[str] = set()
        """The hosts whose record has changed since the caller last emptied this."""
        self.packed: dict[str, bytes] = {}
        self._due_at: dict[str, float] = {}

    def of(self, host: str) -> HostAudit:
        """A copy."""
        return unpack(self.packed[host]) if host in self.packed else HostAudit()

    def saw_forecast(self, forecast: Forecast, now_s: float) -> None:
        if forecast.issued_at > now_s + MAX_CLOCK_AHEAD_S:
            self.saw_leave(forecast.host, now_s)
            return
        with self._editing(forecast.host, now_s) as audit:
            at_s = max(forecast.issued_at, audit.heard_at)  # no stretch of time is judged twice
            delay_s = max(now_s - at_s, 0)
            audit.pass_time(at_s, self.blind_spots)
            is_idle = forecast.now.state == "idle"
            # The demo's past is a forecast every few hours, and one at each break of a promise.
            is_sparse = forecast.synthetic and forecast.expires_at < now_s
            may_have_left_unseen = is_sparse or forecast.run.id != audit.run_id
            is_new_spell = forecast.now.since > audit.heard_at + SINCE_TOLERANCE_S
            if not is_idle or (may_have_left_unseen and is_new_spell):
                audit.saw_end(min(forecast.now.since, at_s), self.blind_spots)
            if is_idle:
                curve = forecast.survival
                chances = [curve.chances[column] for column in _CURVE_COLUMNS] if curve else _NO_CHANCES
                until_s = at_s + MAX_FORECAST_LIFE_S if is_sparse else forecast.expires_at
                # A replay's clock is its publisher's own, and may run for hours while a message is on its way.
                late_s = 0 if forecast.replay else delay_s
                audit.saw_idle(at_s, until_s, chances, self.blind_spots, self.random, late_s)
            audit.heard_at = at_s
            audit.delay_s = delay_s
            audit.run_id = forecast.run.id

    def saw_leave(self, host: str, now_s: float) -> None:
        """Such a message has no date. It is taken to have been as long on its way as the forecast before it."""
        if host in self.packed:
            with self._editing(host, now_s) as audit:
                at_s = now_s - audit.delay_s
                audit.pass_time(at_s, self.blind_spots)
                if audit.offered_until is not None:
                    audit.saw_end(at_s, self.blind_spots)

    def censor(self, host: str, now_s: float) -> None:
        """Drops the host's open promises, kept or broken."""
        if host in self.packed:
            with self._editing(host, now_s) as audit:
                audit.drop_promises()

    def overdue(self, watched_until_s: float) -> list[str]:
        """The hosts for which `pass_time` has something to do."""
        return [host for host, due_at in self._due_at.items() if due_at < watched_until_s]

    def pass_time(self, host: str, watched_until_s: float, now_s: float) -> None:
        """All that the host sent before `watched_until_s` has been seen."""
        if host in self.packed:
            with self._editing(host, now_s) as audit:
                audit.pass_time(watched_until_s - audit.delay_s, self.blind_spots)

    def take_over_record(self, host: str, earlier: HostAudit, now_s: float) -> None:
        """Nothing says when the earlier promises arrived, so they add no proof and raise no factor."""
        with self._editing(host, now_s) as audit:
            for horizon, earlier_horizon in zip(audit.horizons, earlier.horizons, strict=True):
                tally = earlier_horizon.tally
                if tally.judged > horizon.tally.judged and tally.factor() <= horizon.tally.factor():
                    horizon.tally = msgspec.structs.replace(tally, kept_ever=horizon.tally.kept_ever)

    def forget(self, host: str) -> None:
        self.packed.pop(host, None)
        self._due_at.pop(host, None)
        self.newly_judged.discard(host)

    @contextmanager
    def _editing(self, host: str, now_s: float) -> Iterator[HostAudit]:
        audit = self.of(host) if host in self.packed else HostAudit(first_seen_at=now_s)
        if audit.heard_at > now_s + MAX_CLOCK_AHEAD_S:  # the fleet's clock has gone back
            audit = audit.without_promises()
            audit.heard_at = 0
        judged = audit.judged()
        yield audit
        self.packed[host] = pack(audit)
        self._due_at[host] = audit.next_due_at() + audit.delay_s
        if audit.judged() != judged:
            self.newly_judged.add(host)


def differs_enough(published: tuple[HorizonRecord, ...], latest: tuple[HorizonRecord, ...]) -> bool:
    """Whether readers should hear of the latest record now."""
    if len(published) != len(latest):
        return True
    if sum(new.judged for new in latest) >= _JUDGED_GROWTH * max(sum(old.judged for old in published), 1):
        return True
    return any(
        abs(new.factor - old.factor) >= _FACTOR_STEP
        or new.proof - old.proof >= _PROOF_STEP
        or new.proof == 1 > old.proof
        or abs(new.promised - old.promised) >= _SHARE_STEP
        or abs(new.achieved - old.achieved) >= _SHARE_STEP
        for old, new in zip(published, latest, strict=True)
    )
