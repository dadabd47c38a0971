"""HModel, Yuan's hybrid model."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.ar16 import ROWS_PER_LAG, least_squares, multi_step_weights
from idlecast.models.load.base import (
    EXPLOSIVE_FIT,
    TOO_LITTLE_LOAD,
    Estimate,
    LoadModel,
    LoadParams,
    filtered,
    has_shape,
    held,
    observed,
    repeat_last,
    running_error,
    training_slots,
)
from idlecast.models.load.filters import KALMAN_MEMORY, SMOOTHING_SPAN, kalman, kalman_gain, savitzky_golay

ORDER = 32
HISTORY_WINDOWS = (1, 2, 4, 8, 16, 32, 64, 128)
PREDICTION_WINDOW = 5
TUNING_SLOTS = 1000
LEAD_IN = KALMAN_MEMORY + SMOOTHING_SPAN + max(SMOOTHING_SPAN + ORDER, *HISTORY_WINDOWS)
_NORMAL_95 = 1.96
_MIN_HALF_WIDTH = 1.0  # percent: a flat past does not make the future certain
_WEIGHT_DIGITS = 9


class HModelParams(LoadParams, frozen=True):
    gain: float
    windows: list[int]
    """For each step, an index into `HISTORY_WINDOWS`."""
    weights: tuple[list[list[float]], ...] = ()
    """By step, predicted slot and lag."""


def _one_step_weights(smooth: Floats, origins: Ints) -> Floats:
    """AR around the mean of its own inputs. Subtracting that mean and adding it back is itself linear in them."""
    inputs = smooth[origins[:, None] - np.arange(ORDER)]
    means = inputs.mean(axis=1)
    weights = least_squares(inputs - means[:, None], smooth[origins + 1] - means)
    adapted: Floats = weights + (1 - weights.sum()) / ORDER
    return adapted


def _window_sums(values: Floats) -> Floats:
    return np.array([filtered(values, np.ones(window)) for window in HISTORY_WINDOWS])


def _smoothed_rows(rows: Floats) -> Floats:
    return np.array([savitzky_golay(row) for row in rows])


class HModel(LoadModel[HModelParams]):
    """The middle of a smoothed confidence interval over recent and predicted load.

    1. A Kalman filter, then a Savitzky-Golay filter, clean the load.
    2. AR(32), around the mean of its own inputs, predicts the n slots ahead.
    3. The last `window` filtered values and the last few predicted ones give a 95% confidence interval.
    4. Savitzky-Golay smooths both ends over successive origins, and the middle is the forecast.

    Each refit picks, for each horizon, the window that did best on the last 1,000 slots.

    Formula: load(t + n) = Savitzky-Golay(mean(the last `window` filtered values, the last 5 predicted ones))
    Reference: Yuan, Wu, Yang and Zheng (2008), section 3.

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(HModel(), office(until_hour=16), digits=0)["load_5m"]
    60.0
    """

    name = "hmodel"
    summary = "Yuan's hybrid of filters, AR and a confidence interval"

    def can_estimate(self, params: HModelParams) -> bool:
        if params.fallback:
            return True
        return (
            len(params.windows) == len(params.weights) == len(self.steps)
            and all(0 <= window < len(HISTORY_WINDOWS) for window in params.windows)
            and all(rows and has_shape(rows, len(rows), ORDER) for rows in params.weights)
        )

    def learn(self, load: Load) -> HModelParams:
        params = HModelParams(kalman_gain(load.percent), windows=[0] * len(self.steps))
        slots = training_slots(load, 1)
        if len(slots) < ROWS_PER_LAG * ORDER:
            return replace(params, fallback=TOO_LITTLE_LOAD)
        span = np.arange(load.first_slot - ORDER, slots[-1] + 2)
        smooth = savitzky_golay(kalman(held(load, span), params.gain))
        ahead = multi_step_weights(_one_step_weights(smooth, slots - span[0]), max(self.steps))
        if ahead is None:
            return replace(params, fallback=EXPLOSIVE_FIT)
        ahead = ahead.round(_WEIGHT_DIGITS)
        weights = tuple(ahead[max(step - PREDICTION_WINDOW, 0) : step].tolist() for step in self.steps)
        params = replace(params, weights=weights)

        tuning_span = span[-(TUNING_SLOTS + max(self.steps) + LEAD_IN) :]
        truth = observed(load, tuning_span)
        windows = []
        for step, (middles, _) in zip(self.steps, self.intervals(params, load, tuning_span), strict=True):
            errors = running_error(middles, truth, step, TUNING_SLOTS)[:, -1]
            windows.append(int(errors.argmin()))
        return replace(params, windows=windows)

    def intervals(self, params: HModelParams, load: Load, span: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For each step, the smoothed interval's middle and half width: a row for each of `HISTORY_WINDOWS`."""
        history = kalman(held(load, span), params.gain)
        smooth = savitzky_golay(history)
        past_sums = _window_sums(history)
        past_squares = _window_sums(history**2)
        for rows in params.weights:
            predicted = np.clip([filtered(smooth, np.array(weights)) for weights in rows], 0, 100)
            sizes = np.array(HISTORY_WINDOWS)[:, None] + len(rows)
            means = (past_sums + predicted.sum(axis=0)) / sizes
            mean_squares = (past_squares + (predicted**2).sum(axis=0)) / sizes
            variances = np.maximum(mean_squares - means**2, 0)
            half_widths = _NORMAL_95 * np.sqrt(variances / (sizes - 1))
            yield _smoothed_rows(means), _smoothed_rows(half_widths)

    def lead_in(self) -> int:
        """How many slots before an origin can reach its forecast."""
        return LEAD_IN

    def choose_windows(self, params: HModelParams, step: int, middles: Floats, load: Load, span: Ints) -> Ints:
        """The row of `HISTORY_WINDOWS` in force at each slot."""
        return np.full(len(span), params.windows[self.steps.index(step)])

    def estimate(self, params: HModelParams, load: Load, slots: Ints) -> Estimate:
        if params.fallback:
            return Estimate(repeat_last(load, slots, len(self.steps)))
        span = np.arange(slots[0] - self.lead_in(), slots[-1] + 1)
        origins = slots - span[0]
        percent = []
        error_scales = []
        for step, (middles, half_widths) in zip(self.steps, self.intervals(params, load, span), strict=True):
            windows = self.choose_windows(params, step, middles, load, span)[origins]
            percent.append(middles[windows, origins])
            error_scales.append(np.maximum(half_widths[windows, origins], _MIN_HALF_WIDTH))
        return Estimate(np.array(percent).T, np.array(error_scales).T)
