"""What readers believe after a break: properties under seeded faults, and then the rules one by one."""

import math
import os
import random

import pytest

from idlecast.fleet import belief as rules
from idlecast.fleet.belief import DOUBT_LIMIT_S, TIME_TO_RETURN_S, Belief, Delivery, Verdict
from idlecast.fleet.listing import summary_of
from idlecast.models.forecast import Now
from idlecast.protocol.messages import Run
from idlecast.protocol.standing import Standing
from tests.collector.support import NOW, status
from tests.fleet.simulated_fleet import LONGEST_DELAY_S, WILL_AFTER_S, World
from tests.fleet.views import view_of
from tests.support.messages import sample_forecast

SEEDS = range(int(os.environ.get("BELIEF_SEEDS", 12)))
RESTLESS = ("a", "b", "c", "d")
STATES = ("idle", "idle", "idle", "busy", "paused", "dead", "dark")
NODES = {name: name for name in (*RESTLESS, "steady")}


def stir_hosts(world):
    dice = world.dice
    for name in RESTLESS:
        if dice.random() < 0.02:
            world.hosts[name].become(dice.choice(STATES))
    if dice.random() < 0.01:
        world.toggle_hold(dice.choice(RESTLESS))


def break_something(world):
    """Returns how long it lasts."""
    dice = world.dice
    for_s = dice.choice((1, 5, 30, 60, 90))
    match dice.randrange(5):
        case 0 | 1:
            world.stop_broker(for_s, loses_last_s=dice.choice((0, 0, 2, 60, math.inf)))
        case 2:
            world.fleet.lose_link(for_s)
        case 3:
            world.collector.lose_link(for_s)
        case 4:
            for host in world.hosts.values():
                host.lose_link(dice.choice((0, WILL_AFTER_S)), for_s)
    return for_s


def seconds_of_faults(seed, calm_s):
    world = World(random.Random(seed), NODES)
    for _ in range(10):
        world.tick()
    for _ in range(8):
        for _ in range(break_something(world) + world.dice.randint(*calm_s)):
            stir_hosts(world)
            world.tick()
            yield world


@pytest.mark.parametrize("seed", SEEDS)
def test_under_any_faults_no_reader_revives_a_host_and_in_the_end_both_are_right(seed):
    known_dead = {"collector": set(), "fleet": set()}
    for world in seconds_of_faults(seed, calm_s=(0, 80)):
        dead = {name for name, host in world.hosts.items() if host.state in ("dead", "dark")}
        for role, known in known_dead.items():
            reader = getattr(world, role)
            offers = reader.offers()
            known &= dead
            assert not known & offers, (role, world.now - NOW)
            for name in dead - offers - world.held - reader.view.standings.held:
                if reader.belief.is_complete() and world.now - world.hosts[name].last_free_at > 2 * WILL_AFTER_S:
                    known.add(name)
        if world.collector.belief.is_complete():
            for name in world.collector.offers():
                assert world.now - world.hosts[name].last_free_at <= WILL_AFTER_S + LONGEST_DELAY_S + 20
    for _ in range(330):
        world.tick()
    free = {name for name, host in world.hosts.items() if host.state == "idle"} - world.held
    for reader in (world.collector, world.fleet):
        assert reader.offers() == free and reader.belief.is_complete()


@pytest.mark.parametrize("seed", SEEDS)
def test_an_outage_of_90_seconds_costs_an_idle_host_no_work_and_no_owner_waits_for_ever(seed):
    for world in seconds_of_faults(seed, calm_s=(80, 120)):
        verdicts = world.fleet.belief.verdicts(NODES)
        assert verdicts["steady"] in (Verdict.FREE, Verdict.IN_DOUBT), world.now - NOW
        for name in RESTLESS:
            away_s = world.now - world.hosts[name].last_free_at
            if verdicts[name] is Verdict.FREE:
                assert away_s <= 2 * WILL_AFTER_S + LONGEST_DELAY_S, (name, world.now - NOW)


class Reader:
    """One that is connected and current, and knows these messages."""

    def __init__(self, *messages, calls_roll=False):
        self.view = view_of()
        self.belief = Belief(self.view, lambda: self.view.now, 20, calls_roll=calls_roll)
        self.reconnect(*messages)

    def take(self, *messages, delivery=Delivery.FIRST):
        for message in messages:
            if isinstance(message, Standing):
                self.belief.take_standing(message.host, message, delivery)
                continue
            take = self.belief.take_status if hasattr(message, "status") else self.belief.take_forecast
            take(message, delivery)

    def reconnect(self, *retained, **how):
        self.belief.connected(**how)
        self.take(*retained, delivery=Delivery.RETAINED)
        self.belief.caught_up()
        self.wait(0)

    def wait(self, seconds):
        self.view.now += seconds
        if self.belief.link_problem() != "cut":
            self.belief.saw_all_until(self.view.now)
        return self.belief.advance()

    def condition(self):
        return summary_of(self.view, "host-1").condition

    def verdict(self, host="host-1"):
        return self.belief.verdicts({"node": host})["node"]


IDLE = (status("online"), sample_forecast(issued_at=NOW))
LATER_RUN = Run("run-2", NOW * 1000 + 5000)


@pytest.mark.parametrize("delivery", Delivery)
def test_a_lost_host_is_not_revived_by_its_earlier_words_however_they_come(delivery):
    reader = Reader(*IDLE, calls_roll=True)
    reader.take(status("lost"))
    reader.take(*IDLE, delivery=delivery)
    assert reader.condition() == "lost"
    reader.take(status("lost", run=LATER_RUN))
    reader.take(*IDLE, delivery=delivery)
    assert reader.condition() == "lost"


def test_what_comes_again_offers_nothing_until_the_host_has_answered():
    reader = Reader(calls_roll=True)
    reader.take(*IDLE, delivery=Delivery.AGAIN)
    assert reader.condition() == "expired" and reader.belief.next_to_ask(9) == ["host-1"]
    reader.take(*IDLE)
    assert reader.condition() == "idle" and reader.wait(60) == []


def test_the_roll_call_asks_only_after_the_backlog_and_asks_held_hosts_too():
    reader = Reader(calls_roll=True)
    reader.belief.connected()
    reader.take(*(sample_forecast(host, NOW) for host in "abcd"), Standing(host="d", held=True))
    assert reader.belief.next_to_ask(9) == []
    reader.belief.caught_up()
    reader.take(sample_forecast("a", NOW))
    assert reader.belief.next_to_ask(9) == ["b", "c", "d"]
    reader.take(status("online", "b"), status("paused", "c"))
    assert (reader.wait(10), reader.belief.is_complete()) == ([], False)
    assert (reader.wait(1), reader.belief.is_complete()) == (["b", "d"], True)


def test_a_host_that_a_repeat_took_off_offer_before_the_roll_call_is_still_withdrawn_for_others():
    reader = Reader(calls_roll=True)
    reader.belief.disconnected("cut")
    reader.take(status("paused"), *IDLE, delivery=Delivery.AGAIN)
    reader.belief.connected()
    reader.take(*IDLE, delivery=Delivery.RETAINED)
    assert reader.belief.next_to_ask(9) == []
    reader.belief.caught_up()
    assert reader.belief.next_to_ask(9) == ["host-1"] == reader.wait(11)


def test_a_forecast_that_the_broker_has_lost_is_not_offered_on_the_strength_of_an_older_one():
    reader = Reader(status("online"), sample_forecast(issued_at=NOW + 1))
    reader.wait(5)
    reader.reconnect(*IDLE)
    assert reader.condition() == "expired"


def test_a_withdrawal_that_did_not_reach_the_broker_is_made_again():
    reader = Reader(*IDLE, calls_roll=True)
    assert reader.belief.next_to_ask(9) == ["host-1"] == reader.wait(11)
    reader.reconnect(*IDLE)
    assert reader.condition() == "expired" and reader.belief.next_to_ask(9) == ["host-1"]
    reader.reconnect()
    assert reader.belief.next_to_ask(9) == ["host-1"]


def test_a_late_will_is_no_sign_of_life_and_gets_the_retained_messages_mended():
    """Else a new reader would find the last run's forecast beside an earlier run's will, and offer the dead host."""
    later = status("online", run=LATER_RUN), sample_forecast(issued_at=NOW + 5, run=LATER_RUN)
    collector, fleet = Reader(calls_roll=True), Reader(*later)
    collector.take(*later, status("lost", run=LATER_RUN), status("lost"))
    assert collector.belief.next_to_ask(9) == ["host-1"] == collector.wait(11)
    fleet.reconnect(*later)
    fleet.take(status("lost"))
    assert fleet.verdict() is Verdict.IN_DOUBT


def test_a_host_that_returns_is_not_offered_on_the_forecast_of_its_last_run():
    reader = Reader(*IDLE)
    reader.take(status("lost"), status("online", run=LATER_RUN))
    assert reader.condition() == "expired"


def test_a_fleet_trusts_a_silent_host_only_once_a_collector_would_have_withdrawn_it():
    reader = Reader(*IDLE)
    assert reader.verdict() is Verdict.FREE and reader.belief.is_complete()
    reader.reconnect(*IDLE)
    reader.wait(30)
    assert reader.verdict() is Verdict.IN_DOUBT and reader.belief.staleness().for_s == 30
    reader.wait(1)
    assert reader.verdict() is Verdict.FREE and reader.belief.is_complete()


@pytest.mark.parametrize(("age_s", "verdict"), [(5, Verdict.FREE), (25, Verdict.IN_DOUBT)])
def test_a_host_that_has_only_just_reconnected_needs_no_roll_call(age_s, verdict):
    reader = Reader(*IDLE)
    reader.belief.disconnected("cut")
    reader.wait(40)
    reader.reconnect(sample_forecast(issued_at=NOW + 40 - age_s, run=LATER_RUN))
    assert reader.verdict() is verdict


@pytest.mark.parametrize(
    ("word", "at_once", "later"),
    [
        (sample_forecast(issued_at=NOW, now=Now("busy", NOW, 90, 4, None)), Verdict.TAKEN, Verdict.TAKEN),
        (status("paused"), Verdict.TAKEN, Verdict.TAKEN),
        (Standing(host="host-1", held=True), Verdict.TAKEN, Verdict.TAKEN),
        (sample_forecast(issued_at=NOW, now=Now("off", NOW, 0, 4, None)), Verdict.GONE, Verdict.GONE),
        (sample_forecast(issued_at=NOW, now=Now("unknown", NOW, 0, 4, None)), Verdict.IN_DOUBT, Verdict.GONE),
        (sample_forecast(issued_at=NOW, expires_at=NOW), Verdict.IN_DOUBT, Verdict.GONE),
        (status("lost"), Verdict.IN_DOUBT, Verdict.GONE),
        (status("stopped"), Verdict.IN_DOUBT, Verdict.GONE),
    ],
)
def test_work_leaves_on_evidence_or_after_two_minutes_of_doubt(word, at_once, later):
    reader = Reader(*IDLE)
    reader.wait(100)
    reader.take(word)
    assert reader.verdict() is at_once
    reader.wait(119)
    assert reader.verdict() is at_once
    reader.wait(1)
    assert reader.verdict() is later


def test_a_broker_that_stays_away_or_comes_and_goes_cannot_keep_work_on_a_host():
    away, flapping = Reader(*IDLE), Reader(*IDLE)
    away.belief.disconnected("cut")
    away.wait(DOUBT_LIMIT_S - 1)
    assert away.verdict() is Verdict.IN_DOUBT
    away.wait(1)
    assert away.verdict() is Verdict.GONE
    while flapping.verdict() is not Verdict.GONE:
        assert flapping.view.now - NOW < DOUBT_LIMIT_S + TIME_TO_RETURN_S
        flapping.reconnect(*IDLE)
        flapping.wait(15)


def test_a_host_that_the_broker_left_out_keeps_its_work_until_the_view_has_filled():
    reader = Reader(*IDLE)
    reader.reconnect(with_retained=False)
    for _ in range(35):
        reader.wait(10)
        assert set(reader.belief.verdicts({"1": "host-1", "2": None}).values()) == {Verdict.IN_DOUBT}
    assert not reader.belief.is_complete()
    reader.wait(10)
    assert (reader.belief.is_complete(), reader.condition(), reader.verdict()) == (True, "expired", Verdict.IN_DOUBT)
    reader.wait(DOUBT_LIMIT_S)
    assert reader.verdict() is Verdict.GONE


def test_a_hold_outlasts_a_lost_store_until_the_collector_could_have_repeated_it():
    reader = Reader(*IDLE, Standing(host="host-1", held=True))
    reader.reconnect(status("online", run=LATER_RUN), sample_forecast(issued_at=NOW + 5, run=LATER_RUN))
    reader.wait(30)
    assert (reader.condition(), reader.belief.is_complete()) == ("held", False)
    reader.wait(1)
    assert (reader.condition(), reader.belief.is_complete()) == ("idle", True)


def test_in_a_large_fleet_a_hold_that_is_not_repeated_was_released(monkeypatch):
    monkeypatch.setattr(rules, "RETAINED_HOSTS", 0)
    holds = [Standing(host=host, name=host, held=True) for host in ("host-1", "host-2")]
    reader = Reader(*IDLE, *holds)
    reader.reconnect(with_retained=False)
    reader.take(holds[1])
    reader.wait(rules.FILLED_AFTER_S)
    assert reader.view.standings.held == {"host-2"} and reader.view.standings.get("host-1").name == "host-1"
