"""The load models and their parts recover known answers."""

from itertools import islice

import numpy as np
import pytest
from scipy.signal import lfilter, savgol_coeffs

from idlecast.models import walk
from idlecast.models.baselines.last import LastLoad
from idlecast.models.contract import LOAD_STEPS
from idlecast.models.history import SLOT_S, History, Load
from idlecast.models.load.ahmodel import AHModel
from idlecast.models.load.anfis import ANFIS
from idlecast.models.load.ar16 import AR16
from idlecast.models.load.base import training_slots
from idlecast.models.load.filters import kalman, kalman_gain, savitzky_golay
from idlecast.models.load.hmodel import HISTORY_WINDOWS, HModel, HModelParams
from idlecast.models.load.nws import NWS, level_members
from idlecast.models.load.subtractive import cluster_centres, nearest
from idlecast.models.load.sugeno import epochs, premise_gradient

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

MODELS = (LastLoad, AR16, NWS, HModel, AHModel, ANFIS)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def ar1(count, weight=0.8):
    return 50 + 3 * lfilter([1], [1, -weight], noise(count))


def held_out_error(model, percent, learned_on=2000):
    slots = np.arange(learned_on, len(percent) - max(model.steps))
    forecasts = model.forecast(model.learn(Load(0, percent[:learned_on])), Load(0, percent), slots)
    return ((forecasts - percent[slots[:, None] + model.steps]) ** 2).mean(axis=0)


def test_ar_recovers_its_weights_and_iterates_them():
    params = AR16((1, 3)).learn(Load(0, ar1(20_000)))
    np.testing.assert_allclose(params.weights, [[0.8, *[0] * 15], [0.8**3, *[0] * 15]], atol=0.03)


def test_gaps_are_not_trained_on():
    percent = np.array([1, 2, np.nan, np.nan, np.nan, np.nan, 3, 4, np.nan, 5])
    assert training_slots(Load(100, percent), 1).tolist() == [100, 106, 108]


@pytest.mark.parametrize("kind", [AR16, HModel, AHModel, ANFIS])
def test_too_little_load_falls_back_to_the_last_value_and_says_so(kind):
    load = Load(0, np.array([10, 30, np.nan]))
    params = kind().learn(load)
    assert "too little" in params.fallback
    assert kind().forecast(params, load, np.array([2])).tolist() == [[30] * 3]


def test_an_explosive_fit_falls_back():
    assert "explosive" in AR16().learn(Load(0, 100 * 1.5 ** np.arange(-99.0, 1))).fallback


@pytest.mark.parametrize("kind", MODELS)
def test_the_intervals_hold_nine_times_in_ten(kind):
    percent, slots = ar1(4400), np.arange(3744, 4320)
    history = History.from_rows([], [], len(percent) * SLOT_S, load=Load(0, percent), born_s=0)
    columns = walk.walk_forward(kind(), history, slots * SLOT_S)
    for name, step in LOAD_STEPS.items():
        truth = percent[slots + step]
        assert 0.83 < np.mean((columns[f"{name}_low"] <= truth) & (truth <= columns[f"{name}_high"])) < 0.96


def test_nws_members_by_hand():
    percent = np.array([*[10.0] * 37, 100, 20, 30])
    members = {name: values[-1] for name, values in level_members(Load(0, percent), np.arange(40)).items()}
    expected = {"last": 30, "running-mean": 13, "mean-3": 50, "median-3": 30, "median-7": 10, "trimmed-mean": 10}
    assert {name: members[name] for name in expected} == pytest.approx(expected)
    assert members["smoothing-0.6"] == pytest.approx(0.6 * 30 + 0.4 * (0.6 * 20 + 0.4 * (0.6 * 100 + 0.4 * 10)))


def test_the_adaptive_windows_shorten_after_a_change_of_level():
    members = level_members(Load(0, np.array([*[10.0] * 200, *[80] * 5])), np.arange(205))
    assert (members["adaptive-mean"][-1], members["adaptive-median"][-1]) == pytest.approx((80, 80))


def test_nws_moves_to_the_member_that_suits_the_load():
    scatter, ramp = 50 + 5 * noise(2600), np.linspace(0, 100, 600)
    assert held_out_error(NWS((1,)), scatter) < 0.6 * held_out_error(LastLoad((1,)), scatter)
    load = Load(0, np.concatenate((scatter, ramp)))
    assert NWS((1,)).forecast(NWS((1,)).learn(Load(0, scatter)), load, np.array([3100]))[0, 0] == ramp[500]


def test_savitzky_golay_is_scipys_at_the_newest_point():
    values = noise(120)
    expected = np.convolve(values, savgol_coeffs(51, 4, pos=50), "valid")
    np.testing.assert_allclose(savitzky_golay(values)[50:], expected, atol=1e-8)


def test_the_kalman_filter_settles_where_the_recursion_does():
    measured = np.cumsum(noise(20_000)) + 2 * noise(20_000, seed=1)
    level, variance = 0.0, 1.0
    for value in measured[:300]:
        gain = (variance + 1) / (variance + 1 + 2**2)
        level, variance = level + gain * (value - level), (1 - gain) * (variance + 1)
    assert kalman_gain(measured) == pytest.approx(gain, abs=0.04)
    assert kalman(measured[:300], gain)[-1] == pytest.approx(level)
    assert kalman_gain(np.linspace(0, 50, 99)) == 1


def test_hmodels_interval_by_hand():
    # With these weights each of two predicted values is the present one. The filters pass a line unchanged.
    params, load = HModelParams(gain=1.0, windows=[0], weights=([[1.0], [1.0]],)), Load(0, np.arange(400) / 4)
    ((middles, half_widths),) = HModel((2,)).intervals(params, load, np.arange(400))
    sample, row = np.array([396, 397, 398, 399, 399, 399]) / 4, HISTORY_WINDOWS.index(4)
    assert middles[row, -1] == pytest.approx(sample.mean())
    assert half_widths[row, -1] == pytest.approx(1.96 * sample.std(ddof=1) / 6**0.5)


def test_hmodel_sees_fifty_steps_ahead_and_adapts_to_a_new_mean():
    wave = 30 + 20 * np.sin(np.arange(2600) / 25)
    model = HModel((50,))
    assert held_out_error(model, wave) < 0.1 * held_out_error(LastLoad((50,)), wave)
    params, slots = model.learn(Load(0, wave)), np.arange(2000, 2010)
    shifted, plain = (model.forecast(params, Load(0, values), slots) for values in (wave + 40, wave))
    np.testing.assert_allclose(shifted - plain, 40, atol=1e-4)


def test_ahmodel_retunes_every_n_steps_on_the_last_n_plus_80():
    span, middles = np.arange(300), np.zeros((2, 300))
    middles[0, 100] = 9  # this guess is judged in slot 110, which the retunings at 110 to 190 look back on
    rows = AHModel((10,)).choose_windows(None, 10, middles, Load(0, np.zeros(300)), span)
    assert np.flatnonzero(rows).tolist() == list(range(110, 200))


def test_ahmodel_beats_hmodel_when_the_pattern_changes():
    percent = np.concatenate((50 + 8 * noise(2000), np.repeat([10, 90] * 4, 150) + noise(1200)))
    assert held_out_error(AHModel((5,)), percent) < 0.6 * held_out_error(HModel((5,)), percent)


def test_subtractive_clustering_finds_planted_clusters():
    planted = np.array([[0.1, 0.1], [0.9, 0.2], [0.5, 0.9]])
    labels = np.repeat([0, 1, 2], [150, 100, 50])
    points = planted[labels] + 0.04 * noise((300, 2))
    centres = cluster_centres(points, 0.3)
    np.testing.assert_allclose(centres, planted, atol=0.04)
    assert (nearest(points, centres) == labels).all()


def bent_samples():
    inputs = np.random.default_rng(0).random((2, 400))
    return inputs, np.abs(inputs[0] - 0.75) + 0.3 * np.tanh(12 * (inputs[1] - 0.3))


def test_the_premises_gradient_is_the_numerical_one():
    inputs, targets = bent_samples()
    system = next(epochs(inputs, targets, 0.1))
    by_centre, by_width = premise_gradient(system, inputs, targets)

    def slope(**moved):
        return (((system._replace(**moved)(inputs) - targets) ** 2) - (system(inputs) - targets) ** 2).sum() / 2e-7

    for nudge in np.eye(4).reshape(4, 2, 2):
        assert slope(centres=system.centres + 1e-7 * nudge) == pytest.approx((by_centre * nudge).sum(), rel=1e-3)
        assert slope(widths=system.widths * np.exp(1e-7 * nudge)) == pytest.approx((by_width * nudge).sum(), rel=1e-3)


def test_learning_the_premises_lowers_the_error():
    inputs, targets = bent_samples()
    errors = [((system(inputs) - targets) ** 2).mean() for system in islice(epochs(inputs, targets, 1e-3), 10)]
    assert errors[-1] < errors[0] / 2


def test_anfis_beats_ar_on_a_chaotic_map():
    values = [0.3]
    while len(values) < 2600:
        values.append(3.9 * values[-1] * (1 - values[-1]))
    percent = 90 * np.array(values) + 0.5 * noise(2600)
    assert len(ANFIS((1,)).learn(Load(0, percent)).centres) > 1
    assert held_out_error(ANFIS((1,)), percent) < 0.05 * held_out_error(AR16((1,)), percent)


def test_cross_validation_keeps_anfis_from_fitting_noise():
    percent = 50 + 10 * noise(1500)
    assert held_out_error(ANFIS((1,)), percent, learned_on=400) < 1.1 * percent.var()
