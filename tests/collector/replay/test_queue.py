"""`replay --queue`."""

import json
from contextlib import closing

import numpy as np
import pytest

from idlecast.collector.replay.one_host import ReplayOptions
from idlecast.collector.replay.queue.job_queue import JobQueue
from idlecast.collector.replay.queue.openings import host_openings
from idlecast.collector.replay.queue.simulation import QueueOptions, QueueSimulation
from idlecast.collector.replay.report import HtmlReport
from idlecast.collector.replay.run import replay_fleet
from idlecast.collector.replay.scoring import ScoringWindow
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, UNKNOWN, Clock, History
from idlecast.models.promises import remaining_idle
from tests.collector.replay.fleet import fleet, write_trace
from tests.support.browser import chromium
from tests.support.processes import run


def simulate(hours_and_states, lengths_h, offset_h=0):
    """One host, with a model that is always sure and one that knows the future."""
    times_s, states = zip(*[(int(hour * HOUR), state) for hour, state in hours_and_states], strict=True)
    history = History.from_rows(times_s, states, times_s[-1], Clock.fixed(offset_h * HOUR))
    origins_s = np.arange(times_s[0], times_s[-1], HOUR)
    lasts = remaining_idle(history, origins_s)[0][:, None] >= np.array(SURVIVAL_HORIZONS_S)
    forecasts = {"sure": {"survival": np.ones(lasts.shape)}, "knowing": {"survival": lasts.astype(float)}}
    options = QueueOptions(tuple(hours * HOUR for hours in lengths_h))
    with closing(QueueSimulation(options)) as simulation:
        simulation.add_host(host_openings(history, origins_s, ScoringWindow(0), forecasts, options.lengths_s))
        return simulation.run().by_policy


def test_each_policy_on_a_day_worked_out_by_hand():
    day = [(10, IDLE), (33, BUSY), (34, UNKNOWN)]
    assert simulate(day, [4]) == {
        "reactive": (20, 2.75, 1),  # from 10:15
        "nights": (12, 0, 0),  # at 18:00, 22:00 and 02:00
        "sure": (20, 3, 1),
        "knowing": (20, 0, 0),
    }
    assert simulate(day, [4], offset_h=8)["nights"] == (12, 0, 0)  # at 18:15, 22:15 and 02:15 local time
    assert simulate([(10, IDLE), (20, BUSY), (21, UNKNOWN)], [4], offset_h=8)["nights"] == (8, 1.75, 1)


def test_a_job_that_outlives_the_trace_is_neither_finished_nor_wasted():
    assert simulate([(0, IDLE), (6, UNKNOWN)], [4])["reactive"] == (4, 0, 0)


def test_short_jobs_alone_finish_nothing():
    never_four_hours = [(3 * n + shift, state) for n in range(99) for shift, state in ((0, IDLE), (2.5, BUSY))]
    assert {outcome.finished_cpu_hours for outcome in simulate(never_four_hours, [1, 4]).values()} == {0}
    assert simulate(never_four_hours, [1])["knowing"].finished_cpu_hours == 198


def test_the_queue_does_not_hear_of_an_eviction_before_it_happens():
    queue = JobQueue((HOUR, 4 * HOUR), hosts=1, end_s=99 * DAY)
    queue.start(0, 0, DAY, censored=False)
    queue.start(1, 0, 2 * HOUR, censored=False)
    queue.advance(HOUR)
    assert queue.furthest_behind() == 0
    queue.advance(2 * HOUR)
    assert queue.furthest_behind() == 1


def test_the_command_gives_the_same_with_any_jobs_and_forecasts_waste_less(tmp_path):
    words = ["replay", write_trace(tmp_path / "fleet.csv", fleet(4)), "--queue", "8h, 1h,4h"]
    queue, again = (json.loads(run(*words, "--json", "--jobs", jobs).stdout)["queue"] for jobs in (1, 2))
    assert queue == again and list(queue) == ["reactive", "nights", "auto"]
    assert list(queue["auto"]) == ["finished_cpu_hours", "wasted_cpu_hours", "evictions"]
    assert queue["auto"]["wasted_cpu_hours"] < queue["reactive"]["wasted_cpu_hours"] / 2
    assert queue["auto"]["finished_cpu_hours"] > queue["reactive"]["finished_cpu_hours"] * 0.8
    assert "no survival curve" in run(*words, "--model", "last", "--jobs", 1).stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--queue", "1h,soon"], "soon"),
        (["--queue", "5s"], "from a minute"),
        (["--min-chance", "0.5"], "needs --queue"),
    ],
)
def test_bad_lengths_are_named(tmp_path, flags, words):
    assert words in run("replay", write_trace(tmp_path / "fleet.csv", fleet(1, 3)), *flags, status=2).stderr


def test_the_report_opens_with_the_verdict_and_explains_its_baselines(tmp_path):
    options = ReplayOptions(("by-age",), queue=QueueOptions(other_min_chances=(0.5, 0.9)))
    report = HtmlReport("state", options)
    summary = replay_fleet(fleet(4), options, on_host=report.add_host)
    (path := tmp_path / "report.html").write_text(report.render(summary, ["fleet.csv"]), "utf-8")
    wasted = [outcome.wasted_cpu_hours for outcome in summary.queue.by_min_chance.values()]
    assert wasted[0] > wasted[1] > wasted[2]
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 700})
        page.goto(path.as_uri(), timeout=90_000)
        finished = summary.queue.by_policy["by-age"].finished_cpu_hours
        assert f"finished {finished:,.0f} CPU hours" in page.locator("h1 + p").inner_text()
        assert page.locator("h1 + p + figure circle").count() == 5
        scored = {name for row in summary.table().values() for name in row}
        assert set(page.locator("dt").all_inner_texts()) == scored - {"by-age"}
        assert page.evaluate("document.documentElement.scrollWidth") == 360
