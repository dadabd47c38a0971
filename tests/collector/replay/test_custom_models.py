"""The public interface for researchers, and `replay --model package.module:Class`."""

import json
import re
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from idlecast import models
from idlecast.collector import traces
from idlecast.collector.replay.custom_models import custom_forecast
from idlecast.collector.replay.one_host import ReplayOptions
from idlecast.collector.replay.run import replay_fleet
from idlecast.collector.traces import read_trace
from idlecast.models import IDLE, SURVIVAL_HORIZONS_S, Model, forecast_at
from idlecast.models.history import DAY, HOUR
from idlecast.runtime.errors import Failure
from tests.collector.replay.fleet import START_S, fleet, write_trace
from tests.support.processes import IDLECAST, environment
from tests.support.shared import ROOT

PAGE = (ROOT / "docs/research.md").read_text()
EXAMPLE = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
HISTORY = fleet(1, days=10)[0].history
ORIGINS_S = START_S + HOUR * np.arange(1, 200)
OWN_MODULE = """
from idlecast.models.baselines.by_age import ByAge

print("imported")

class MyByAge(ByAge):
    def predict(self, params, history, origins_s):
        print("predicting")
        return super().predict(params, history, origins_s)

class Raises(ByAge):
    def fit(self, history, previous):
        return 1 / 0

class NeverRefits(ByAge):
    refit_every_s = 0

class NotAModel:
    pass
"""


@pytest.fixture
def folder(tmp_path):
    write_trace(tmp_path / "desk.csv", fleet(3, days=35))
    (tmp_path / "same_hour.py").write_text(EXAMPLE)
    (tmp_path / "Lab").mkdir()
    (tmp_path / "Lab/mine.py").write_text(OWN_MODULE)
    return tmp_path


def run_in(folder, *command, status=0):
    """With the current folder off Python's own path, as for the installed `idlecast`."""
    env = environment() | {"PYTHONSAFEPATH": "1"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done


def replay_in(folder, *flags, status=0):
    return run_in(folder, *IDLECAST, "replay", "desk.csv", *flags, status=status)


def test_the_documented_example_runs_and_is_scored(folder):
    assert len(EXAMPLE.splitlines()) <= 20
    printed = run_in(folder, sys.executable, "same_hour.py").stdout
    assert re.fullmatch(r"(h\d \[[\d.]+\] \[[\d.]+\]\n){3}", printed)
    table = replay_in(folder, "--model", "same_hour:SameHour", "--jobs", "1").stdout
    assert re.search(r"metric +same_hour:SameHour +baselines", table)
    assert re.search(r"fraction_mse +0\.\d+ \(\d\.\d\d\)", table)


def test_local_workers_score_a_copy_of_a_model_as_that_model(folder):
    name = "Lab.mine:MyByAge"
    done = replay_in(folder, "--model", name, "--jobs", "2", "--json", "--report", "r.html")
    scores = json.loads(done.stdout)["scores"]
    for metric in ("brier_4h", "jobs_4h_failed"):
        assert scores[metric][name] == scores[metric]["by-age"]
    assert f">{name}</th>" in (folder / "r.html").read_text()


@pytest.mark.parametrize(
    ("name", "status", "cause"),
    [
        ("absent:Model", 2, "cannot import absent"),
        ("Lab.mine:mybyage", 2, "has no mybyage"),
        ("Lab.mine:NotAModel", 2, "is not a model"),
        ("Lab.mine:NeverRefits", 2, "refit_every_s = 0"),
        ("<b>[red]:=1", 2, r"'<b>\[red\]:=1' is not of the form"),
        ("Lab.mine:Raises", 1, r"raised ZeroDivisionError: division by zero \(.*mine.py, line 13\)"),
    ],
)
def test_a_model_that_cannot_run_is_explained(folder, name, status, cause):
    assert re.search(cause, replay_in(folder, "--model", name, "--jobs", "1", status=status).stderr)


def test_dask_names_a_missing_module_and_runs_an_uploaded_one(folder):
    (folder / "uploaded.py").write_text(OWN_MODULE)
    flags = ("--model", "uploaded:MyByAge", "--json")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"temporary-directory": str(folder / "dask"), "distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        on_cluster = (*flags, "--scheduler", cluster.scheduler_address)
        assert "a Dask worker cannot load uploaded:MyByAge" in replay_in(folder, *on_cluster, status=1).stderr
        client.upload_file(str(folder / "uploaded.py"))
        assert replay_in(folder, *on_cluster).stdout == replay_in(folder, *flags, "--jobs", "1").stdout


@pytest.fixture
def model_that(monkeypatch):
    """Gives the name of a model whose `predict` is this function of the history and the origins."""

    def define(answer, kind="state"):
        members = {"kind": kind, "window_s": DAY, "predict": lambda self, params, *arguments: answer(*arguments)}
        monkeypatch.setattr(models, "Probe", type("Probe", (Model,), members), raising=False)
        return "idlecast.models:Probe"

    return define


def constant(**values):
    return lambda history, origins_s: {name: np.array([value] * len(origins_s)) for name, value in values.items()}


@pytest.mark.parametrize(
    ("kind", "answer", "cause"),
    [
        ("state", lambda history, origins_s: None, "give a dict"),
        ("state", constant(), "gave no columns"),
        ("state", constant(fractoin=1), "unknown column 'fractoin'"),
        ("state", constant(fraction="high"), "not numbers"),
        ("state", lambda history, origins_s: {"fraction": 0.5}, r"of shape \(\)"),
        ("state", constant(survival=[1, 1]), r"so \(\d+, 10\)"),
        ("state", constant(fraction=np.nan), "fraction of nan"),
        ("state", constant(fraction=50), "from 0 to 1"),
        ("state", constant(p_available=1), "all or none"),
        ("state", constant(p_available=1, p_partial=1, p_unavailable=0), "do not sum to 1"),
        ("state", constant(survival=np.linspace(0, 1, len(SURVIVAL_HORIZONS_S))), "rises"),
        (
            "state",
            lambda history, origins_s: {"fraction": history.seconds_in(IDLE, origins_s, origins_s + 1)},
            "cut at its",
        ),
        ("state", lambda history, at_s: {"fraction" if at_s[0] < START_S + DAY else "safe_s": 0 * at_s}, "same ones"),
        ("load", constant(load_5m=1), "give all of"),
    ],
)
def test_bad_columns_are_explained(model_that, kind, answer, cause):
    with pytest.raises(Failure, match=cause):
        custom_forecast(model_that(answer, kind), kind, HISTORY, ORIGINS_S)


def test_a_model_cannot_change_what_it_is_scored_on(model_that):
    def vandal(history, origins_s):
        history.states[:] = IDLE
        return constant(fraction=1)(history, origins_s)

    harmed, plain = (replay_fleet(fleet(1), ReplayOptions((name,))).table() for name in (model_that(vandal), "now"))
    assert harmed["state_error"] == plain["state_error"]


def test_the_public_names_are_the_documented_ones_and_load_lazily():
    assert models.__all__ == [
        "BUSY",
        "IDLE",
        "OFF",
        "SURVIVAL_HORIZONS_S",
        "UNKNOWN",
        "History",
        "Model",
        "forecast_at",
    ]
    assert traces.__all__ == ["read_trace"]
    for package in (models, traces):
        assert (Path(package.__file__).parent / "py.typed").exists()
        assert all(getattr(package, name) is not None and f"`{name}" in PAGE for name in package.__all__)
    code = "import sys, idlecast.models; print([name for name in sys.modules if 'models.' in name or name == 'numpy'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_forecasts_keep_the_order_of_their_origins_and_ignore_the_future():
    origins_s = ORIGINS_S[[150, 30, 150, 90]]
    each_alone = [forecast_at(HISTORY.until(at_s), at_s, "ten-day")["fraction"][0] for at_s in origins_s.tolist()]
    assert forecast_at(HISTORY, origins_s, "ten-day")["fraction"] == pytest.approx(each_alone)
    assert "load_1h" in forecast_at(HISTORY, origins_s, "last", kind="load")


@pytest.mark.parametrize("origins_s", [[], [START_S + 0.5], [np.nan], ["noon"], [0], [HISTORY.end_s + 1]])
def test_wrong_origins_are_refused(origins_s):
    with pytest.raises(ValueError, match="origins_s must"):
        forecast_at(HISTORY, origins_s)


def test_read_trace_takes_a_zone_logs_its_guesses_and_names_a_bad_line(tmp_path, caplog):
    (path := tmp_path / "t.csv").write_text("host,time,state\npc,2024-01-01 01:00,free\npc,2024-01-01 02:00,busy\n")
    assert read_trace(str(path), timezone="Europe/Paris")["pc"].born_s == START_S
    assert "free=idle" in caplog.text
    path.write_text(path.read_text() + "pc,noon,idle\n")
    with pytest.raises(ValueError, match="line 4: 'noon' is not a time"):
        read_trace(path)
