import csv
import importlib.util
import io
from itertools import combinations

import numpy as np
import pytest

from idlecast.collector.replay import forecast_file
from idlecast.collector.replay.baselines import BASELINES
from idlecast.collector.replay.one_host import ReplayOptions
from idlecast.collector.replay.placement import JOB_S, PlacementSimulation
from idlecast.collector.replay.run import replay_fleet
from idlecast.collector.replay.scoring import ScoringWindow, StateOutcomes
from idlecast.collector.traces.host import HostTrace
from idlecast.collector.traces.reading import read_hosts
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, UNKNOWN, Clock, History
from tests.collector.replay.fleet import START_S, fleet
from tests.support.shared import SHARED, needs_shared


def test_losses_match_a_worked_example():
    # Idle for 2.5 h, busy for 1.5 h, then idle for 2 h until observation stops. Hour 0 has no hour before it.
    history = History.from_rows(np.array([0, 2.5, 4, 6]) * HOUR, [IDLE, BUSY, IDLE, UNKNOWN], 8 * HOUR)
    chances = {"p_available": 0.5, "p_partial": 0.3, "p_unavailable": 0.2, "fraction": 1.0, "safe_s": HOUR}
    columns = {name: np.full(8, value) for name, value in chances.items()}
    columns["survival"] = np.full((8, len(SURVIVAL_HORIZONS_S)), 0.8)
    sums = StateOutcomes(history, np.arange(8) * HOUR, ScoringWindow(0)).score({"m": columns})
    expected = {
        "state_error": 2 / 5,
        "state_brier": (3 * 0.38 + 0.78 + 0.98) / 5,
        "fraction_mse": (0.25 + 1) / 5,
        "brier_15m": 0.04,
        "brier_1h": (3 * 0.04 + 0.64) / 4,
        "brier_4h": 0.64,  # the spell that was cut short is not judged
        "brier_8h": 0.64,
        "safe_coverage": 1 / 2,
        "safe_pinball_s": (0.05 * 1800 + 0.95 * 1800) / 2,
    }
    assert {metric: row["m"] for metric, row in sums.table().items()} == pytest.approx(expected)
    assert sums.calibration["survive_1h", "m"][:, 8].tolist() == pytest.approx([4, 3.2, 3])


def test_windows_split_the_scored_hours():
    windows = [ScoringWindow(0, 7 * DAY), ScoringWindow(7 * DAY, 28 * DAY), None]
    scored = [replay_fleet(fleet(1), ReplayOptions(("now",), window=window)).scores.scored for window in windows]
    assert scored == [7 * 24 - 1, 21 * 24, 14 * 24]


def awkward_host():
    """With what a shortcut would get wrong: gaps, a change of clock, and spells over a year old."""
    history = fleet(4, days=400)[3].history
    states = np.where(np.arange(len(history.states)) % 11 == 5, UNKNOWN, history.states)
    clock = Clock.from_rows([START_S, START_S + 90 * DAY], [HOUR, 2 * HOUR])
    return History.from_rows(history.times_s, states, history.end_s, clock)


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, names in BASELINES.items() for name in names if name != "yesterday"]
)
def test_a_model_scores_exactly_as_the_baseline_of_its_name(kind, name):
    trace = HostTrace("h", kind, awkward_host() if kind == "state" else fleet(1, days=12)[0].history)
    other = next(other for other in ("last", "now", "ar16") if other != name and other in BASELINES[kind])
    as_model = replay_fleet([trace], ReplayOptions((name,))).table()
    as_baseline = replay_fleet([trace], ReplayOptions((other,))).table()
    assert any(name in row for row in as_baseline.values())
    assert as_model == as_baseline


def test_placement_takes_the_best_tenth_and_shares_ties():
    ran_s = [JOB_S, HOUR, JOB_S, 2 * HOUR] + [600] * 16
    scores = [0.9, 0.5, 0.5, 0.5] + [0.1] * 16
    placement = PlacementSimulation()
    for ran, score in zip(ran_s, scores, strict=True):
        dtype = [("at_s", "i8"), ("ran_s", "i2"), ("scores", [("m", "f4"), ("random", "f4")])]
        placement.add_host(np.array([(0, ran, (score, 0))] + [(DAY, 1, (score, 0))] * (score > 0.1), dtype))
    placed = placement.run()
    placement.close()
    # Too few hosts are idle on the second day. On the first, one job is sure and three hosts tie for the other.
    assert placed["m"] == pytest.approx((2, 2 / 3, (1 + 2) / 3))
    failures = [sum(ran < JOB_S for ran in pair) for pair in combinations(ran_s, 2)]
    assert placed["random"].interrupted == pytest.approx(np.mean(failures))


def test_a_missing_part_leaves_its_columns_empty():
    trace, origins_s = fleet(1)[0], np.array([START_S, START_S + HOUR])
    text = forecast_file.header("state") + forecast_file.rows(trace, origins_s, {"fraction": np.array([1 / 3, 1])})
    rows = [{name: cell for name, cell in row.items() if cell} for row in csv.DictReader(io.StringIO(text.decode()))]
    assert rows == [
        {"host": "h0", "time": "2024-01-01T01:00:00+01:00", "fraction": "0.33333"},
        {"host": "h0", "time": "2024-01-01T02:00:00+01:00", "fraction": "1.0"},
    ]


def test_a_host_that_fails_does_not_end_the_run():
    good = fleet(2)
    broken = HostTrace("broken", "state", History(np.array([0, 5, 9]), np.array([IDLE]), DAY, 0))
    summary = replay_fleet([good[0], broken, good[1]], ReplayOptions(("now",)))
    assert list(summary.failed) == ["broken"]
    assert summary.table() == replay_fleet(good, ReplayOptions(("now",))).table()


# The independent scorer breaks ties with one random draw and refits AR at another hour of the day. Its tdew looks
# further back in place of an unobserved day, and takes the unobserved part of the last hour as not idle.
TOLERANCES = {"random": 0.05, "ar16": 0.01, "tdew": 0.01}


@needs_shared
@pytest.mark.parametrize(
    ("name", "kind", "models"),
    [("servers", "state", ("now",)), ("laptop", "state", ("by-age",)), ("load-grid", "load", ("last",))],
)
def test_scores_agree_with_the_independent_scorer(tmp_path, name, kind, models):
    spec = importlib.util.spec_from_file_location("yardstick", SHARED / "yardstick.py")
    spec.loader.exec_module(yardstick := importlib.util.module_from_spec(spec))
    trace, forecasts, rows = SHARED / f"traces/{name}.csv.gz", tmp_path / "f.csv", [forecast_file.header(kind)]
    options = ReplayOptions(models, write_forecasts=True)
    ours = replay_fleet(read_hosts([trace]), options, on_host=lambda result: rows.append(result.forecast_rows)).table()
    forecasts.write_bytes(b"".join(rows))
    theirs = yardstick.score(trace, forecasts)
    assert any("product" in row for row in theirs.values())
    for metric, row in theirs.items():
        for model, loss in row.items():
            tolerance = TOLERANCES.get(model, 0.01 if "jobs" in metric else 1e-3)
            assert ours[metric][models[0] if model == "product" else model] == pytest.approx(loss, rel=tolerance)
