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

EPOCHS = 5
RIDGES = (1e-3, 0.1, 10.0)
CHECKED_SHARES = ((0.5, 0.75), (0.75, 1.0))
_FIRST_STEP = 0.3
_LEAST_WIDTH = 0.02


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
    uses_set = (np.arange(2**count) >> np.arange(count)[::-1, None, None] & 1) == np.arange(2)[:, None]
    pull = uses_set.astype(np.float64) @ (strengths * (by_rule - outputs) * (outputs - targets))
    distances = (inputs[:, None] - system.centres[..., None]) / system.widths[..., None]
    return (pull * distances).sum(axis=2) / system.widths, (pull * distances**2).sum(axis=2)


def epochs(inputs: Floats, targets: Floats, ridge: float) -> Iterator[Sugeno]:
    """The system after each epoch, without end. Inputs are rows, on a scale of about 0 to 1.

    The ridge draws every rule toward one linear fit, which is then the answer where samples are few.
    """
    regressors = _with_constant(inputs)
    linear = _ridge_fit(regressors, targets, RIDGES[0])
    rest = targets - linear @ regressors
    scale = np.maximum(inputs.std(axis=1, keepdims=True), _LEAST_WIDTH)
    centres, widths = inputs.mean(axis=1, keepdims=True) + scale * (-1, 1), np.repeat(1.5 * scale, 2, axis=1)
    step, last_error = _FIRST_STEP, np.inf
    while True:
        strengths = _strengths(_memberships(inputs, centres, widths))
        features = (strengths[:, None] * regressors).reshape(-1, len(targets))
        departures = _ridge_fit(features, rest, ridge)
        system = Sugeno(centres, widths, linear + departures.reshape(-1, len(regressors)))
        yield system
        error = float(((rest - departures @ features) ** 2).sum())
        step, last_error = step * (1.1 if error < last_error else 0.5), error
        by_centre, by_width = premise_gradient(system, inputs, targets)
        by_centre *= scale
        length = max(float(np.sqrt((by_centre**2 + by_width**2).sum())), 1e-12)
        centres = centres - step * scale * by_centre / length
        widths = np.maximum(widths * np.exp(-step * by_width / length), _LEAST_WIDTH)


def train(inputs: Floats, targets: Floats, times: Ints, ahead: int) -> Sugeno:
    """With the ridge, and then the number of epochs, that have the least checking error on time-ordered folds.

    A fold is checked by a system trained only on samples whose targets, `ahead` of their times, came before it.
    """

    def checking_errors(ridge: float, count: int) -> Floats:
        errors = np.zeros(count)
        for start, end in CHECKED_SHARES:
            fold = slice(int(start * len(times)), int(end * len(times)))
            before = max(int(np.searchsorted(times, times[fold.start] - ahead, "right")), 1)
            systems = islice(epochs(inputs[:, :before], targets[:before], ridge), count)
            errors += [((system(inputs[:, fold]) - targets[fold]) ** 2).sum() for system in systems]
        return errors

    ridge = min(RIDGES, key=lambda ridge: checking_errors(ridge, 1)[0])
    return next(islice(epochs(inputs, targets, ridge), int(checking_errors(ridge, EPOCHS).argmin()), None))
