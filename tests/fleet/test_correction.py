"""How a record changes the chance that a host claims."""

from random import Random

import numpy as np
import pytest

from idlecast.fleet.correction import corrected_chances
from idlecast.fleet.job import Job
from idlecast.fleet.placement import place
from idlecast.fleet.standings import Standings
from idlecast.fleet.tally import Tally
from idlecast.fleet.view import FleetView
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Survival
from idlecast.models.history import DAY, HOUR
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing
from tests.collector.support import NOW
from tests.support.messages import sample_forecast

DURATIONS_S = [1, 60, 900, 2000, HOUR, 5000, 4 * HOUR, 23 * HOUR, DAY, 30 * HOUR]


def random_standing(host, random):
    def share():
        return 1.0 if random.random() < 0.5 else round(random.random(), 3)

    record = (HorizonRecord(s, 9, share(), share(), 0, share(), share()) for s in AUDITED_HORIZONS_S)
    return Standing(host=host, record=tuple(record))


def proven(host, mean_life_s):
    chances = {s: round(float(np.exp(-s / mean_life_s)), 3) for s in AUDITED_HORIZONS_S}
    return Standing(host=host, record=tuple(HorizonRecord(s, 99, p, p, 0, 1, 1) for s, p in chances.items()))


def test_it_keeps_claims_in_order_never_raises_one_and_never_favours_a_longer_job():
    random = np.random.default_rng(0)
    standings = Standings()
    rows = np.array([0, *(standings.put(random_standing(f"h{n}", random)) for n in range(200))])
    claims = np.linspace(0, 1, 21)[:, None] * np.ones(len(rows))
    by_duration = np.array(
        [[corrected_chances(standings, rows, claim, time_s) for claim in claims] for time_s in DURATIONS_S]
    )
    assert (by_duration <= claims).all() and (by_duration < claims - 0.1).any()
    assert (np.diff(by_duration, axis=1) >= 0).all()
    assert (np.diff(by_duration, axis=0) <= 1e-12).all()


@pytest.mark.parametrize("duration_s", [60, HOUR, 4 * HOUR, 12 * HOUR, 2 * DAY])
def test_a_newcomer_cannot_outrank_a_proven_host_by_claiming_certainty(duration_s):
    view = FleetView(lambda: NOW)
    view.apply_forecast(sample_forecast("newcomer", NOW, mean_life_s=1e12))
    view.apply_forecast(sample_forecast("proven", NOW, mean_life_s=72000))
    for host in ("proven", "away-1", "away-2"):
        view.apply_standing(proven(host, 72000))
    first, second = place(view, Job(duration_s)).hosts
    assert (first.host, first.chance) == ("proven", first.claimed_chance) and second.claimed_chance > first.chance


@pytest.mark.parametrize("honest_hosts", [0, 1, 3, 4, 50])
@pytest.mark.parametrize("mean_life_s", [100, 1e12])
def test_one_proven_host_does_not_move_a_newcomers_chances(honest_hosts, mean_life_s):
    def newcomers_chances():
        return [corrected_chances(standings, np.array([0]), [1.0], time_s).item() for time_s in DURATIONS_S]

    standings = Standings()
    for number in range(honest_hosts):
        standings.put(proven(f"h{number}", 72000))
    before = newcomers_chances()
    standings.put(proven("odd", mean_life_s))
    assert newcomers_chances() == before


def test_the_usual_proven_host_is_the_median_of_those_still_proven():
    standings = Standings()
    for host, mean_life_s in {"a": 100, "b": HOUR, "c": 2 * HOUR, "d": 1e12, "e": 1e12}.items():
        standings.put(proven(host, mean_life_s))
    assert standings.usual_proven_chances()[1] == round(np.exp(-1 / 2), 3)
    standings.drop("e")
    standings.put(Standing(host="d"))
    assert standings.usual_proven_chances()[1] == round(np.exp(-1), 3)


def test_a_new_fleet_keeps_its_order_and_all_but_its_boldest_chances():
    view = FleetView(lambda: NOW)
    for host, mean_life_s in {"a": 9000, "b": 90_000, "c": 900_000, "d": 1e12}.items():
        view.apply_forecast(sample_forecast(host, NOW, mean_life_s=mean_life_s, safe_s=4000))
    picks = place(view, Job(HOUR)).hosts
    assert [pick.host for pick in picks] == ["d", "c", "b", "a"]
    assert [pick.chance for pick in picks] == [0.98, 0.9787, picks[2].claimed_chance, picks[3].claimed_chance]
    assert [pick.safe_s for pick in picks] == [4000, 4000, 4000, 652]  # where the last one's curve falls to 0.93
    assert place(view, Job(HOUR, replicas_for=0.999)).replicas.copies > 1


@pytest.mark.parametrize("duration_s", DURATIONS_S)
def test_the_shortlist_stays_exact(duration_s):
    random = np.random.default_rng(1)
    view = FleetView(lambda: NOW)
    for number in range(300):
        hazards = random.exponential(10 ** random.uniform(-5, 0), 10)
        curve = Survival(SURVIVAL_HORIZONS_S, tuple(np.exp(-hazards.cumsum()).round(4)))
        view.apply_forecast(sample_forecast(f"h{number}", NOW - random.integers(600), survival=curve))
        if number % 3:
            view.apply_standing(random_standing(f"h{number}", random))
    for least in (0, 0.5, 0.95):
        few, every = (place(view, Job(duration_s, count, least)) for count in (5, 300))
        assert (few.hosts, few.eligible) == (every.hosts[:5], len(every.hosts))


@pytest.mark.parametrize(("true_chance", "lowest", "highest"), [(0.8, 0.995, 1), (0.4, 0.45, 0.6)])
def test_luck_is_forgiven_and_overpromising_is_not(true_chance, lowest, highest):
    random = Random(0)
    tally = Tally()
    factors = []
    for hour in range(3000):
        tally.add(HOUR, hour * HOUR, 0.8, random.random() < true_chance)
        factors.append(tally.factor())
    assert lowest < np.mean(factors) <= highest


def test_modest_promises_do_not_pay_for_broken_bold_ones():
    tally = Tally()
    for hour in range(200):
        tally.add(HOUR, hour * HOUR, chance=hour % 2, kept=not hour % 2)
    assert tally.record(HOUR).proof == 0 and tally.factor() < 0.02
