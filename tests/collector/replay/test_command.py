"""`replay` and `convert` as a user runs them."""

import csv
import gzip
import json
import os
import pty
import subprocess
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import click
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from idlecast.cli.commands.analysis.replay import replay
from idlecast.models.curve import lasting_chance
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY
from idlecast.models.plan_rows import plan_row
from idlecast.runtime.errors import InputError
from tests.collector.replay.fleet import START_S, fleet, write_trace
from tests.support.processes import IDLECAST, environment, run
from tests.support.waiting import wait_until

STATE_HEADER = (
    "host,time,p_available,p_partial,p_unavailable,fraction,intervals,mean_interval_s,"
    "survive_15m,survive_1h,survive_4h,survive_8h,safe_s,"
    "idle_8h_q05,idle_8h_q25,idle_8h_q50,idle_8h_q75,idle_8h_q95,"
    "idle_24h_q05,idle_24h_q25,idle_24h_q50,idle_24h_q75,idle_24h_q95,"
    "idle_7d_q05,idle_7d_q25,idle_7d_q50,idle_7d_q75,idle_7d_q95,window_6h_4h,window_24h_4h"
)


@pytest.fixture
def trace(tmp_path):
    return write_trace(tmp_path / "fleet.csv", fleet(3, days=35))


@pytest.fixture
def load_trace(tmp_path):
    rows = (f"vm,{START_S + 300 * step},{step % 288 / 3:.1f}\n" for step in range(9 * 288))
    (path := tmp_path / "load.csv").write_text("host,time,cpu_percent\n" + "".join(rows))
    return path


def invoke(*arguments):
    return CliRunner().invoke(
        replay, [*map(str, arguments), "--jobs", "1"], catch_exceptions=False, standalone_mode=False
    )


def test_the_default_model_fills_every_column(trace, tmp_path):
    output = invoke(trace, "--host", "h1", "--every", "6h", "--forecasts", tmp_path / "f.csv.gz").stdout
    header, *rows = csv.reader(gzip.decompress((tmp_path / "f.csv.gz").read_bytes()).decode().splitlines())
    assert (",".join(header), len(rows)) == (STATE_HEADER, 35 * 4)
    assert rows[1][:2] == ["h1", "2024-01-01T07:00:00+01:00"]
    assert all(map(all, rows))
    assert "brier_4h" in output
    assert "by-age=" in output


def test_lengths_are_scored_and_written_as_a_reader_of_the_published_forecast_would_claim_them(trace, tmp_path):
    options = ("--host", "h1", "--every", "17h", "--forecasts", tmp_path / "f.csv", "--json")
    scores = json.loads(invoke(trace, *options, "--lengths", "90m, 4h,2d,10d").stdout)["scores"]
    assert {"brier_90m", "brier_2d", "brier_72h"} <= {metric for metric in scores if "by-age" in scores[metric]}
    header, *rows = csv.reader((tmp_path / "f.csv").read_text().splitlines())
    assert ",".join(header) == f"{STATE_HEADER},survive_90m,survive_2d,survive_10d"
    history = fleet(3, days=35)[1].history
    origins_s = np.array([int(datetime.fromisoformat(row[1]).timestamp()) for row in rows[:12]])
    for row, prediction in zip(rows, Forecaster(load_model="last").walk_forward(history, origins_s), strict=False):
        claims = lasting_chance(plan_row(prediction), 0, [5400, 2 * DAY, 10 * DAY])
        assert [float(cell) for cell in row[-3:]] == pytest.approx(claims, abs=1e-4)
    assert {float(row[-3]) > 0 for row in rows[:12]} == {True, False}


@pytest.mark.parametrize("lengths", ["", "3h,", "0", "soon", "31d"])
def test_a_bad_length_is_refused(trace, lengths):
    with pytest.raises(click.BadParameter, match=r"duration above zero|at most 30 days"):
        invoke(trace, "--lengths", lengths)


def test_local_processes_give_the_same_files(trace, tmp_path):
    arguments = [trace, "--model", "by-age", "--model", "now", "--json", "--forecasts"]
    alone, spread = invoke(*arguments, tmp_path / "1.csv"), run("replay", *arguments, tmp_path / "2.csv", "--jobs", 2)
    assert json.loads(spread.stdout) == json.loads(alone.stdout)
    assert json.loads(spread.stdout)["scored"] == 3 * 7 * 24
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "2.csv").read_bytes()


def test_a_load_trace_is_scored_as_load_or_as_states(load_trace):
    scores = json.loads(invoke(load_trace, "--model", "last", "--json").stdout)["scores"]
    assert scores["load_4h_mse"]["yesterday"] == 0 < scores["load_4h_mse"]["last"]
    for flags in (["--model", "now"], ["--model", "last", "--as-states"]):
        assert "state_error" in json.loads(invoke(load_trace, *flags, "--warm-up", "0", "--json").stdout)["scores"]


def test_a_short_trace_says_why_nothing_is_scored(load_trace):
    assert "--warm-up" in invoke(load_trace, "--model", "now").stdout


def test_a_bad_host_is_reported_and_the_others_are_scored(trace):
    lines = len(trace.read_text().splitlines())
    trace.write_text(trace.read_text() + "h1,noon,idle\n")
    done = run("replay", trace, "--model", "now", "--json", "--jobs", 1, status=2)
    assert done.stderr.startswith(f"idlecast: left out host 'h1': {trace}, line {lines + 1}: 'noon' is not a time")
    assert (json.loads(done.stdout)["hosts"], list(json.loads(done.stdout)["failed"])) == (2, ["h1"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--model", "magic"], "idlecast models"),
        (["--model", "ar16"], "forecasts load"),
        (["--host", "h9"], "no host 'h9'"),
        (["--every", "0.5s"], "whole seconds"),
        (["--scheduler", "bad://127.0.0.1:1"], "not a scheduler's address"),
        (["--speed", "5"], "needs --publish"),
        (["--publish", "mqtt://127.0.0.1:1"], "does not go with --publish"),
        (["--state", "idle"], "in-use=busy"),
        (["--report", "absent/r.html"], "cannot write"),
        (["--report", "fleet.csv"], "would be overwritten"),
    ],
)
def test_wrong_usage_is_named_and_destroys_nothing(trace, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises((InputError, click.UsageError), match=cause):
        invoke(trace, "--forecasts", "f.csv", *flags)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_terminal_shows_a_bar_and_a_killed_replay_leaves_no_worker(tmp_path):
    (model,) = fleet(1, days=400)
    trace = write_trace(tmp_path / "long.csv", [replace(model, host=f"h{n}") for n in range(8)])
    screen, terminal = pty.openpty()
    command, env = [*IDLECAST, "replay", trace, "--jobs", "2", "--every", "5m"], environment() | {"TERM": "xterm"}
    with subprocess.Popen(command, stderr=terminal, stdout=terminal, env=env) as child:
        os.close(terminal)
        try:
            shown = b""
            while b"replaying" not in shown or len(children := psutil.Process(child.pid).children()) < 3:
                shown += os.read(screen, 4096)
        finally:
            child.kill()
    os.close(screen)

    def gone(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    assert b"%" in shown
    wait_until(lambda: all(map(gone, children)), "the workers' end")


def test_convert_reads_a_pipe_and_keeps_its_notes_off_the_output():
    text = "when;cpu\n01.02.2024 10:00;12,5\n01.02.2024 10:05;40\n"
    done = run("convert", "-", "--timezone", "+05:30", "--as-states", "--busy-above", "10", stdin=text)
    assert done.stdout == "host,time,state\nhost,2024-02-01T10:00:00+05:30,busy\nhost,2024-02-01T10:05:00+05:30,busy\n"
    assert "time=when" in done.stderr
