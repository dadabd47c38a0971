import re

import pytest
from msgspec.structs import replace

from idlecast.agent.report import read_report
from idlecast.cli.status_views import plain_words
from idlecast.cli.waiting_for_idle import expected_start
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Survival
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.models.packing import pack_points
from tests.support.machine import Machine, live, offline_agent
from tests.support.messages import sample_forecast


@pytest.fixture
def report(tmp_path):
    """A new host's, a few seconds after its start."""
    machine = Machine()
    agent = offline_agent(tmp_path, machine)
    live(agent, machine, 10, load=3)
    return read_report(tmp_path, machine.wall_s)


def lines_of(report, **changes):
    text = plain_words(replace(report, **changes), report.written_at)
    return {line[:12].strip(): line[12:] for line in text.splitlines()}


def test_five_lines_and_the_rest_behind_verbose(report):
    lines = lines_of(report, problems=("one", "two"))
    assert list(lines) == ["State", "Because", "Forecast", "Shares", "Problems"]
    assert lines["State"].startswith("idle") and "still learning" in lines["Forecast"]
    assert "history with fleet default at mqtt://127.0.0.1:1" in lines["Shares"]
    assert re.match("one.*two.*not connected", lines["Problems"])
    assert "(ps" not in str(lines) and "(ps" in plain_words(report, report.written_at, verbose=True)


def test_no_line_promises_zero_seconds(report):
    assert not re.search(r"(least|for|time) +0 s|0 s of", plain_words(report, report.written_at, verbose=True))


def test_probably_means_the_median(report):
    forecast = sample_forecast(issued_at=report.written_at, mean_life_s=10 * HOUR)  # half last 6.9 h
    expected = "probably free for another 6 h (90% for 1 h, 67% for 4 h)"
    assert lines_of(report, forecast=forecast)["Forecast"] == expected


def test_a_busy_host_says_when_it_will_probably_be_free(report):
    forecast = sample_forecast(issued_at=report.written_at, survival=None, outlook=(0.1,) * 3 + (0.9,) * 45)
    assert lines_of(report, forecast=forecast)["Forecast"] == "not free now; probably free again in about 3 h"


def test_it_shows_what_was_taken_off(report):
    because = lines_of(report, guest_percent=40.2, niced_percent=50.0)["Because"]
    assert because.endswith("(not counting 40% guest work and 50% niced work)")


def test_a_new_host_that_is_in_use_does_not_guess_when_it_will_be_free(tmp_path):
    machine = Machine()
    live(offline_agent(tmp_path, machine), machine, 60, load=90)
    report = read_report(tmp_path, machine.wall_s)
    said = [lines_of(report)["Forecast"], expected_start(report, machine.wall_s, None, 0)]
    assert all("under a day of history" in text and not re.search(r"\d", text) for text in said), said
    assert "as soon as this host is idle" in said[1]


def test_a_host_that_stays_free_for_days_says_so(report):
    points = pack_points([3 * DAY, 3 * DAY + HOUR, WEEK], [0.8, 0.1, 0.1])
    curve = Survival(SURVIVAL_HORIZONS_S, (0.9,) * len(SURVIVAL_HORIZONS_S), points=points)
    forecast = sample_forecast(issued_at=report.written_at, survival=curve)
    assert "probably free for another 3 d" in lines_of(report, forecast=forecast)["Forecast"]
