"""What the parts of `auto` share: the regression, the feature list and the conformal risk."""

import numpy as np
import pytest

from idlecast.models.auto.conformal import RiskState, update_risk
from idlecast.models.auto.features import FeatureList
from idlecast.models.auto.regression import MultiTaskLogistic, RegressionState, sigmoid

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def test_tasks_find_their_weights_a_batch_at_a_time_and_a_task_without_data_borrows():
    random = np.random.default_rng(0)
    regression = MultiTaskLogistic(own_ridge=10, shared_ridge=0.1)
    state = RegressionState()
    weights = np.array([1.0, -0.5])
    sample_weights = np.array([[1.0], [0.0]]).repeat(300, 1)
    for _ in range(30):
        features = random.normal(size=(2, 300, 2))
        targets = 1.0 * (random.random((2, 300)) < sigmoid(features @ weights))
        logits = regression.logits(state, np.zeros((2, 300)), features)
        state = regression.update(state, logits, features, targets, sample_weights, decay=1)
    learnt = regression.logits(state, np.zeros((2, 2)), np.array([np.eye(2)] * 2))
    assert learnt == pytest.approx(np.array([weights] * 2), abs=0.08)


def test_features_are_stacked_by_name_and_none_goes_unlisted():
    features = FeatureList({"age": 0.5, "intercept": 2})
    stacked = features.stack({"intercept": 1, "age": [4, 6]}, (2,))
    assert stacked.tolist() == [[4, 6], [1, 1]]
    assert features.prior_sum(stacked).tolist() == [4, 5]
    with pytest.raises(ValueError, match="pace"):
        features.stack({"intercept": 1, "age": 4, "pace": 0}, (2,))


def test_the_risk_corrects_a_model_that_misses_twice_as_often_as_it_says():
    state = RiskState(0.05, judged=0)
    for _ in range(200):
        state = update_risk(state, misses=2 * state.risk * 100, promises=100, target=0.05, min_gain=0.005)
    assert state.risk == pytest.approx(0.025, rel=0.02)
