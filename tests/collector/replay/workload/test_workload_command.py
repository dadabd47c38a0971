"""`replay --workload`, from the files to the report."""

import json
import re
import subprocess
import sys
from datetime import UTC, datetime
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from idlecast.cli.commands.analysis.replay import replay
from idlecast.collector.replay.scatter_plot import PlotPoint, scatter_plot
from idlecast.models.history import DAY, HOUR
from tests.collector.replay.fleet import START_S, fleet, write_trace
from tests.support.browser import chromium
from tests.support.processes import run
from tests.support.shared import SHARED, needs_shared

MARKUP = "<img src=x>"


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workload")
    files = SimpleNamespace(**{name: folder / name for name in ("hosts", "jobs", "schedule")}, report=folder / "r.html")
    write_trace(files.hosts, fleet(4, days=24))
    # The scorer takes only ISO times.
    end = datetime.fromtimestamp(START_S + 24 * DAY, UTC).isoformat()
    files.hosts.write_text(files.hosts.read_text().replace(str(START_S + 24 * DAY), end))
    random = np.random.default_rng(1)
    lines = ["job,user,submit,run_s,limit_s", f"{MARKUP},u0,2023-01-01T00:00:00+00:00,5,60"]
    for number, submit_s in enumerate(np.sort(random.integers(14 * DAY, 21 * DAY, 150)).tolist()):
        submit = datetime.fromtimestamp(START_S + submit_s, UTC).isoformat()
        lines.append(f"{number},u{number % 3},{submit},{random.integers(9, [99, HOUR, 6 * HOUR][number % 3])},{DAY}")
    files.jobs.write_text("\n".join(lines))
    flags = ["--suspend", "1h", "--schedule", files.schedule, "--report", files.report, "--json", "--jobs", 1]
    done = run("replay", files.hosts, "--workload", files.jobs, *flags)
    files.jobs.write_text("\n".join([lines[0], *lines[2:]]))
    return SimpleNamespace(**vars(files), answer=json.loads(done.stdout), notes=done.stderr)


def test_forecasts_beat_the_reactive_rule_and_what_is_left_out_is_named(replayed):
    figures = replayed.answer["workload"]
    assert list(figures) == ["reactive", "reactive+suspend", "nights", "auto"] and "queue" not in replayed.answer
    for figure in ("wasted_h", "mean_turnaround_h"):
        assert figures["auto"][figure] < figures["reactive"][figure]
    assert f"left out 1 job that arrived outside the trace's dates: {MARKUP}" in replayed.notes
    assert replayed.answer["workload_jobs"]["simulated"] == 150


@needs_shared
def test_the_independent_scorer_accepts_the_schedule_and_gives_the_same_figures(replayed):
    command = [sys.executable, SHARED / "yardstick_jobs.py", replayed.hosts, replayed.jobs, replayed.schedule]
    scored = subprocess.run([*command, "--suspend", "3600"], capture_output=True, text=True, check=True)
    for line, policy in zip(scored.stdout.splitlines(), ("reactive", "reactive+suspend", "auto"), strict=True):
        theirs = {name: float(value) for name, value in re.findall(r"(\w+) ([\d.]+)", line)}
        assert replayed.answer["workload"][policy] == pytest.approx(theirs, rel=1e-4)


def test_the_report_opens_with_the_result_and_no_label_covers_another(replayed):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 700})
        page.goto(replayed.report.as_uri(), timeout=90_000)
        assert (
            f"{replayed.answer['workload']['auto']['mean_turnaround_h']:.1f} hours"
            in page.locator("h1 + p").inner_text()
        )
        assert page.locator("h1 + p + figure circle").count() == 4
        boxes = page.eval_on_selector_all(".trade text", "all => all.map(text => text.getBoundingClientRect())")
        for a, b in combinations(boxes, 2):
            assert (
                a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
            )
        assert MARKUP in page.locator(".note").inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize("value", [0, 0.3, 5e7])
def test_the_labels_of_points_that_coincide_are_set_apart(value):
    points = scatter_plot([PlotPoint("a-model:WithALongName", value, value, "m")] * 40).points
    for a, b in combinations(points, 2):
        assert abs(a.text_y - b.text_y) > 14 or a.text_x != b.text_x


def test_a_sacct_log_from_other_dates_is_moved_with_a_note(replayed, tmp_path):
    (jobs := tmp_path / "sacct").write_text(
        "JobID|User|Submit|Elapsed|Timelimit|NNodes|NCPUS\n=7|ann|2023-01-02T22:00:00|00:10:00|00:20:00|1|4\n"
    )
    words = [replayed.hosts, "--workload", jobs, "--model", "by-age", "--schedule", tmp_path / "s.csv", "--jobs", 1]
    done = CliRunner().invoke(replay, list(map(str, words)))
    assert "moved 54 weeks later" in done.output and "1 job on 4 hosts of 4 cores. Placed by" in done.output
    row = (tmp_path / "s.csv").read_text().splitlines()[1]
    assert re.fullmatch(r"'=7,h\d,2024-01-15T22:00:00\+01:00,2024-01-15T22:10:00\+01:00,finished", row)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--suspend 2h", "--suspend needs --workload"),
        ("--schedule {folder}/s.csv", "--schedule needs --workload"),
        ("--workload {jobs} --schedule {jobs}", "would be overwritten"),
        ("--workload {jobs} --schedule {folder}/s.csv --model last --host h0", "needs a model that gives a survival"),
        ("--workload {hosts}", "its header lacks job"),
    ],
)
def test_a_wrong_use_is_named_and_writes_nothing(replayed, tmp_path, flags, words):
    flags = [word.format(folder=tmp_path, **vars(replayed)) for word in flags.split()]
    assert words in str(CliRunner().invoke(replay, [str(replayed.hosts), *flags]).exception)
    assert list(tmp_path.iterdir()) == []
