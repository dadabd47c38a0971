"""A first-order Sugeno fuzzy system, trained by Jang's hybrid rule: that is, an ANFIS (Bey 2013, III.B).

Each input has two Gaussian fuzzy sets and each combination of sets is a rule, so four inputs make 16 rules. The
output is the rules' linear consequents, weighted by how strongly each fires. In an epoch, least squares sets the
consequents and a gradient step moves the premises: the sets' centres and widths.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from idlecast.models.history import Floats, Ints

SETS_PER_INPUT = 2
EPOCHS = 5
RIDGES = (1e-3, 0.1, 10.0)
VALIDATION_FOLDS = ((0.5, 0.75), (0.75, 1.0))
_FIRST_WIDTH = 1.5  # in standard deviations
_FIRST_STEP = 0.3
_STEP_GROWTH = 1.1  # after an epoch that lowered the error
_STEP_SHRINKAGE = 0.5
_TINY = 1e-12
_MIN_WIDTH = 0.02


class Sugeno(NamedTuple):
    """Centres and widths are indexed by input and set; consequents by rule and input, then a constant."""

    centres: Floats
    widths: Floats
    consequents: Floats

    def __call__(self, inputs: Floats) -> Floats:
        strengths = _strengths(_memberships(inputs, self.centres, self.widths))
        outputs: Floats = (strengths * (self.consequents @ _with_constant(inputs))).sum(axis=0)
        return outputs


def _with_constant(inputs: Floats) -> Floats:
    return np.vstack((inputs, np.ones(inputs.shape[1])))


def _memberships(inputs: Floats, centres: Floats, widths: Floats) -> Floats:
    """By input, set and sample, summing to 1 over the sets. That makes their products sum to 1 over the rules."""
    distances = ((inputs[:, None] - centres[..., None]) / widths[..., None]) ** 2 / 2
    degrees = np.exp(distances.min(axis=1, keepdims=True) - distances)
    memberships: Floats = degrees / degrees.sum(axis=1, keepdims=True)
    return memberships


def _strengths(memberships: Floats) -> Floats:
    strengths: Floats = memberships[0]
    for degrees in memberships[1:]:
        strengths = (strengths[:, None] * degrees).reshape(-1, degrees.shape[1])
    return strengths


def _ridge_fit(features: Floats, targets: Floats, ridge: float) -> Floats:
    gram = features @ features.T + ridge * np.eye(len(features))
    return np.asarray(np.linalg.solve(gram, features @ targets), np.float64)


def premise_gradient(system: Sugeno, inputs: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Of half the summed squared error, by the centres and by the logarithms of the widths."""
    count = len(inputs)
    strengths = _strengths(_memberships(inputs, system.centres, system.widths))
    by_rule = system.consequents @ _with_constant(inputs)
    outputs = (strengths * by_rule).sum(axis=0)
    set_of_rule = np.indices((SETS_PER_INPUT,) * count).reshape(count, 1, -1)
    uses_set = set_of_rule == np.arange(SETS_PER_INPUT)[:, None]  # by input, set and rule
    by_log_strength = strengths * (by_rule - outputs) * (outputs - targets)
    by_log_membership = uses_set.astype(np.float64) @ by_log_strength
    distances = (inputs[:, None] - system.centres[..., None]) / system.widths[..., None]
    by_centre = (by_log_membership * distances).sum(axis=2) / system.widths
    by_log_width = (by_log_membership * distances**2).sum(axis=2)
    return by_centre, by_log_width


def epochs(inputs: Floats, targets: Floats, ridge: float) -> Iterator[Sugeno]:
    """The system after each epoch, without end. Inputs are rows, on a scale of about 0 to 1.

    The ridge draws every rule toward one linear fit, which is then the answer where samples are few.
    """
    regressors = _with_constant(inputs)
    linear = _ridge_fit(regressors, targets, RIDGES[0])
    residuals = targets - linear @ regressors
    scale = np.maximum(inputs.std(axis=1, keepdims=True), _MIN_WIDTH)
    centres = inputs.mean(axis=1, keepdims=True) + scale * (-1, 1)
    widths = np.repeat(_FIRST_WIDTH * scale, SETS_PER_INPUT, axis=1)
    step = _FIRST_STEP
    last_error = np.inf
    while True:
        strengths = _strengths(_memberships(inputs, centres, widths))
        features = (strengths[:, None] * regressors).reshape(-1, len(targets))
        corrections = _ridge_fit(features, residuals, ridge)
        system = Sugeno(centres, widths, linear + corrections.reshape(-1, len(regressors)))
        yield system
        error = float(((residuals - corrections @ features) ** 2).sum())
        step *= _STEP_GROWTH if error < last_error else _STEP_SHRINKAGE
        last_error = error
        by_centre, by_width = premise_gradient(system, inputs, targets)
        by_centre *= scale
        length = max(float(np.sqrt((by_centre**2 + by_width**2).sum())), _TINY)
        centres = centres - step * scale * by_centre / length
        widths = np.maximum(widths * np.exp(-step * by_width / length), _MIN_WIDTH)


def train(inputs: Floats, targets: Floats, times: Ints, ahead: int) -> Sugeno:
    """With the ridge, and then the number of epochs, that have the least validation error on time-ordered folds.

    A fold is checked by a system trained only on samples whose targets, `ahead` of their times, came before it.
    """

    def validation_errors(ridge: float, count: int) -> Floats:
        errors = np.zeros(count)
        for start, end in VALIDATION_FOLDS:
            fold = slice(int(start * len(times)), int(end * len(times)))
            before = max(int(np.searchsorted(times, times[fold.start] - ahead, "right")), 1)
            systems = islice(epochs(inputs[:, :before], targets[:before], ridge), count)
            errors += [((system(inputs[:, fold]) - targets[fold]) ** 2).sum() for system in systems]
        return errors

    ridge = min(RIDGES, key=lambda ridge: validation_errors(ridge, 1)[0])
    best_epoch = int(validation_errors(ridge, EPOCHS).argmin())
    return next(islice(epochs(inputs, targets, ridge), best_epoch, None))
