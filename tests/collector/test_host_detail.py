"""A host's detail scores its promises by the history that it sent, and ignores the scores that it gives itself."""

from types import SimpleNamespace

import pytest

from idlecast.collector.host_detail import detail_of
from idlecast.collector.stored_history import history_of
from idlecast.models.forecast import Score, Scores, Trust
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, UNKNOWN
from idlecast.protocol.messages import Hour, Spell
from tests.collector.support import NOW, batch
from tests.support.messages import sample_forecast

START = NOW - DAY
BOAST = Trust(1000, False, Scores((Score(3600, 999, 1, 1, 0),), 1, 0))


def hour(index, idle=1.0, observed_s=HOUR, utc_offset_s=0):
    return Hour(START + index * HOUR, utc_offset_s, observed_s, idle, 1, idle * observed_s, None)


def detail(bench):
    bench.flush()
    return detail_of(SimpleNamespace(view=bench.view, writer=bench.writer), "host-1")


def at_one_hour(bench):
    return next((score for score in detail(bench).history_scores.survival if score.horizon_s == HOUR), None)


@pytest.mark.parametrize("offset_s", [0, 5 * HOUR + 7])
def test_a_boastful_host_is_scored_by_what_happened_whatever_its_clock(bench, offset_s):
    start = START - offset_s
    for minutes in range(0, 240, 20):  # only the first of each hour is kept
        bench.send(sample_forecast(issued_at=START + 60 * minutes, trust=BOAST, clock_offset_s=offset_s))
    bench.send(
        batch([Spell("idle", start - 60, start + 3 * HOUR + 600), Spell("busy", start + 3 * HOUR + 600, start + DAY)])
    )
    assert (at_one_hour(bench).forecasts, at_one_hour(bench).promised, at_one_hour(bench).achieved) == (4, 0.905, 0.75)
    assert detail(bench).spells[0].end == NOW


def test_a_spell_that_is_still_running_is_judged_by_its_hours(bench):
    bench.send(*(sample_forecast(issued_at=START + index * HOUR + 900) for index in range(6)))
    bench.send(batch([Spell("busy", START, START + 600), hour(0, 5 / 6), *map(hour, range(1, 5))]))
    assert (at_one_hour(bench).forecasts, at_one_hour(bench).achieved) == (4, 1)


def test_a_forecast_sent_after_its_outcome_is_not_scored(bench):
    bench.answer(batch(map(hour, range(6))))
    bench.send(sample_forecast(issued_at=START + 900))
    assert at_one_hour(bench) is None


def test_what_was_not_observed_stays_unknown():
    spells = [Spell("idle", START, START + 100), Spell("busy", START + 200, START + 300)]
    history = history_of(spells, [hour(0, 0.2, 1000), hour(1), hour(3, 0)])
    times_s = [START + second for second in (50, 150, 250, 400, HOUR, 2 * HOUR, 3 * HOUR)]
    assert history.state_at(times_s).tolist() == [IDLE, UNKNOWN, BUSY, UNKNOWN, IDLE, UNKNOWN, BUSY]
    assert history.end_s == START + 4 * HOUR


def test_the_week_follows_the_local_clock(bench):
    assert (START // DAY + 3) % 7 == 3 and START % DAY == 8 * HOUR  # a Thursday, 08:00 UTC
    bench.send(sample_forecast(issued_at=NOW), batch([hour(0, 0.25, utc_offset_s=-9 * HOUR)]))
    week = detail(bench).week
    assert [(day, h, idle) for day in range(7) for h, idle in enumerate(week[day]) if idle is not None] == [
        (2, 23, 0.25)
    ]
