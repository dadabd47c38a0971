"""What every model in the registry must do."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models import walk
from idlecast.models.contract import HOUR_CHANCES, LOAD_STEPS, OUTLOOK_HOURS, SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, UNKNOWN, WEEK, History, Load
from idlecast.models.plan_arrays import published_plans
from idlecast.models.registry import entries, get_model

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

START = 1_700_000_123
UPPER_LIMITS = {"intervals": HOUR, "mean_interval_s": HOUR, "safe_s": np.inf, "point_times_s": WEEK}


@pytest.fixture(params=entries(), ids=lambda entry: f"{entry.kind}-{entry.name}")
def model(request):
    return get_model(request.param.name, request.param.kind)


@pytest.fixture
def history(model):
    return synthetic_history("office", 1, START, START + (9 if model.kind == "load" else 37) * DAY, -5 * HOUR)


def origins_of(history, count=40):
    return np.linspace(history.born_s, history.end_s, count).astype(np.int64)


def assert_sound(model, history):
    origins = np.unique(origins_of(history))
    columns = walk.walk_forward(model, history, origins)
    assert columns
    first = walk.first_fit(model, history)
    assert walk.restore(model, walk.as_stored(first)) == first
    for name, values in columns.items():
        assert len(values) == len(origins)
        if name != "predictor":
            assert np.isfinite(values).all(), name
            assert values.min() >= 0 and values.max() <= UPPER_LIMITS.get(name, 100 if "load" in name else 1), name
    if "p_available" in columns:
        np.testing.assert_allclose(sum(columns[name] for name in HOUR_CHANCES), 1)
    if "survival" in columns:
        assert columns["survival"].shape[1] == len(SURVIVAL_HORIZONS_S)
        assert (np.diff(columns["survival"]) <= 0).all()
    for name in {"survival", "safe_s"} & set(columns):
        assert not columns[name][history.state_at(origins) != IDLE].any()
    if model.kind == "outlook":
        assert columns["outlook"].shape[1] == OUTLOOK_HOURS
    if model.kind == "plans":
        assert (np.diff(columns["idle_share"]) >= -1e-12).all()
        published = published_plans(columns, origins)
        assert all(published.of_origin(row) for row in range(len(origins)))  # which applies a reader's checks
    for name in LOAD_STEPS if model.kind == "load" else ():
        assert (columns[f"{name}_low"] <= columns[name]).all() and (columns[name] <= columns[f"{name}_high"]).all()


def assert_same(got, expected, rows):
    assert got.keys() == expected.keys()
    for name, values in got.items():
        if name == "predictor":
            assert values.tolist() == expected[name][rows].tolist()
        else:
            np.testing.assert_allclose(values, expected[name][rows], rtol=1e-7, atol=1e-7, err_msg=name)


def test_answers_for_an_empty_history(model):
    assert_sound(model, History.from_rows([], [], START))


@pytest.mark.parametrize("state", [IDLE, BUSY, OFF, UNKNOWN])
def test_answers_for_a_constant_history(model, history, state):
    level = {IDLE: 0.0, BUSY: 100.0}.get(state, np.nan)
    load = Load(history.load.first_slot, np.full_like(history.load.percent, level))
    assert_sound(model, History.from_rows([START], [state], history.end_s, load=load))


def test_answers_across_gaps(model, history):
    random = np.random.default_rng(2)
    states = np.where(random.random(len(history.states)) < 0.2, UNKNOWN, history.states)
    percent = np.where(random.random(len(history.load.percent)) < 0.3, np.nan, history.load.percent)
    load = replace(history.load, percent=percent)
    assert_sound(model, History.from_rows(history.times_s, states, history.end_s, history.clock, load))


def test_a_forecast_depends_on_neither_the_future_nor_the_other_origins(model, history):
    origins = origins_of(history)
    together = walk.walk_forward(model, history, origins)
    fitted = walk.first_fit(model, history.until(START))
    for row in (0, 1, 7, 20, 31, 38):
        known = history.until(int(origins[row]))
        fitted = walk.catch_up(model, known, fitted, known.end_s)
        fitted = walk.restore(model, msgspec.json.decode(msgspec.json.encode(fitted), type=walk.StoredFit))
        assert_same(walk.predict(model, fitted, known, origins[row : row + 1]), together, [row])
