"""The rules by which promises are judged, remembered and published."""

from random import Random

import msgspec
import numpy as np
import pytest

from idlecast.fleet.audit import Audit, differs_enough, pack, unpack
from idlecast.fleet.host_audit import BlindSpots, HostAudit
from idlecast.fleet.standings import Standings
from idlecast.fleet.tally import Tally
from idlecast.models.history import DAY, HOUR
from idlecast.protocol.standing import HorizonRecord, Standing
from tests.collector.support import NOW
from tests.support.messages import boast

CERTAIN = [1.0] * 5


def hourly(audit):
    return audit.of("host-1").horizons[1].tally


def test_a_host_cannot_tell_which_of_its_forecasts_is_judged_next():
    audit, random = HostAudit(), Random(0)
    due_times = set()
    for at_s in range(NOW, NOW + 2 * DAY, 60):
        audit.saw_idle(at_s, at_s + 660, CERTAIN, BlindSpots(), random)
        if promise := audit.horizons[1].promise:
            due_times.add(promise.due_at)
    pauses_s = np.diff(sorted(due_times)) - HOUR
    assert 0 <= pauses_s.min() < 180 and 720 < pauses_s.max() <= HOUR / 4


def test_a_forecast_that_expires_in_a_blind_spot_breaks_no_promise():
    """The promise of 15 minutes ends before the blind spot begins, but the forecast that kept it may have been lost."""
    judged = []
    for blind_from_s in (NOW + 1000, NOW + DAY):
        audit = Audit(Random(0))
        audit.saw_forecast(boast(NOW), NOW)
        audit.saw_forecast(boast(NOW + 600), NOW + 600)
        audit.blind_spots.add(blind_from_s, blind_from_s + 600)
        audit.pass_time("host-1", NOW + 2000, NOW + 2000)
        judged.append([(record.horizon_s, record.achieved) for record in audit.of("host-1").record()])
    assert judged == [[], [(900, 0)]]


def test_no_time_is_judged_twice_also_after_a_restart():
    def play_a_day():
        for at_s in range(NOW - DAY, NOW, 600):
            audit.saw_forecast(boast(at_s), NOW)

    audit = Audit(Random(0))
    play_a_day()
    judged = hourly(audit).judged
    audit.packed["host-1"] = pack(audit.of("host-1").without_promises())
    play_a_day()
    assert hourly(audit).judged == judged > 15


def test_promises_of_a_day_are_remembered_for_six_days_and_those_of_an_hour_for_two():
    for horizon_s, half_life_s in ((DAY, 6 * DAY), (HOUR, 2 * DAY)):
        tally = Tally()
        for at_s in range(0, half_life_s + 1, horizon_s):
            tally.add(horizon_s, at_s, chance=1, kept=at_s == 0)
        assert tally.achieved == pytest.approx(0.5)


def test_the_last_step_to_full_proof_is_published_at_once():
    def with_proof(proof):
        return (HorizonRecord(HOUR, 50, 0.9, 0.9, 0.1, 1, proof),)

    assert differs_enough(with_proof(0.95), with_proof(1))
    assert not differs_enough(with_proof(0.9), with_proof(0.95))


@pytest.mark.parametrize(
    ("promised", "achieved", "factor", "usual"), [(0.9, 0.8, 1, 0.8), (0.6, 0.8, 1, 0.6), (0.9, 0.3, 0.4, 1)]
)
def test_the_usual_chance_is_what_honest_hosts_both_promise_and_achieve(promised, achieved, factor, usual):
    standings = Standings()
    for host in "abc":
        standings.put(Standing(host=host, record=(HorizonRecord(HOUR, 50, promised, achieved, 0, factor, 1),)))
    assert standings.usual_proven_chances().tolist() == [1, usual, 1, 1, 1]


def test_the_time_at_which_a_host_was_first_seen_is_stored_and_older_records_lack_only_that():
    audit = Audit(Random(0))
    audit.saw_forecast(boast(NOW - DAY), NOW)
    stored = pack(audit.of("host-1").without_promises())
    assert unpack(stored).first_seen_at == NOW
    as_released = msgspec.msgpack.encode(msgspec.msgpack.decode(stored)[:5])
    assert unpack(as_released) == msgspec.structs.replace(unpack(stored), first_seen_at=0)
