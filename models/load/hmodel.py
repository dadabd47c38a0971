"""HModel (Yuan, Wu, Yang and Zheng 2008, section 3).

1. A Kalman filter, then a Savitzky-Golay filter, clean the load.
2. AR(32), around the mean of its own inputs, predicts the n slots ahead.
3. The last `window` filtered values and the last few predicted ones give a 95% confidence interval.
4. Savitzky-Golay smooths both ends over successive origins, and the middle is the forecast.

Each refit picks, for each horizon, the window that did best on the last 1,000 slots.
"""

from collections.abc import Iterator

import numpy as np

from idlecast.models.contract import Params
from idlecast.models.history import Floats, Ints, Load
from idlecast.models.load.ar16 import ROWS_PER_LAG, TOO_LITTLE_LOAD, iterated, least_squares
from idlecast.models.load.base import Estimate, LoadModel, filtered, held, observed, running_error, training_slots
from idlecast.models.load.filters import KALMAN_MEMORY, SMOOTHING_SPAN, kalman, kalman_gain, savitzky_golay

ORDER = 32
HISTORY_WINDOWS = (1, 2, 4, 8, 16, 32, 64, 128)
PREDICTION_WINDOW = 5
TUNING_SLOTS = 1000
LEAD_IN = KALMAN_MEMORY + SMOOTHING_SPAN + max(SMOOTHING_SPAN + ORDER, *HISTORY_WINDOWS)
_NORMAL_95 = 1.96
_LEAST_SPREAD = 1.0  # percent: a flat past does not make the future certain


class HModel(LoadModel):
    def learn(self, load: Load) -> Params:
        params: Params = {"gain": kalman_gain(load.percent), "windows": [0] * len(self.steps)}
        slots = training_slots(load, 1)
        if len(slots) < ROWS_PER_LAG * ORDER:
            return params | {"fallback": TOO_LITTLE_LOAD}
        span = np.arange(load.first_slot - ORDER, slots[-1] + 2)
        smooth = savitzky_golay(kalman(held(load, span), params["gain"]))
        inputs = smooth[slots[:, None] - span[0] - np.arange(ORDER)]
        means = inputs.mean(axis=1)
        weights = least_squares(inputs - means[:, None], smooth[slots + 1 - span[0]] - means)
        # Subtracting the inputs' mean and adding it back is itself linear in the inputs.
        ahead = iterated(weights + (1 - weights.sum()) / ORDER, max(self.steps))
        if ahead is None:
            return params | {"fallback": "the fit is explosive, so the last value stands"}
        params["weights"] = [ahead[max(step - PREDICTION_WINDOW, 0) : step].round(9).tolist() for step in self.steps]
        span = span[-(TUNING_SLOTS + max(self.steps) + LEAD_IN) :]
        params["windows"] = [
            int(running_error(middles, observed(load, span), step, TUNING_SLOTS)[:, -1].argmin())
            for step, (middles, _) in zip(self.steps, self.intervals(params, load, span), strict=True)
        ]
        return params

    def intervals(self, params: Params, load: Load, span: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For each step, the smoothed interval's middle and half width: a row for each of `HISTORY_WINDOWS`."""
        history = kalman(held(load, span), params["gain"])
        smooth = savitzky_golay(history)
        past_sums, past_squares = (
            np.array([filtered(values, np.ones(window)) for window in HISTORY_WINDOWS])
            for values in (history, history**2)
        )
        for rows in params["weights"]:
            predicted = np.clip([filtered(smooth, np.array(weights)) for weights in rows], 0, 100)
            sizes = np.array(HISTORY_WINDOWS)[:, None] + len(rows)
            means = (past_sums + predicted.sum(axis=0)) / sizes
            variances = np.maximum((past_squares + (predicted**2).sum(axis=0)) / sizes - means**2, 0)
            half_widths = _NORMAL_95 * np.sqrt(variances / (sizes - 1))
            yield np.array([*map(savitzky_golay, means)]), np.array([*map(savitzky_golay, half_widths)])

    def lead_in(self) -> int:
        """How many slots before an origin can reach its forecast."""
        return LEAD_IN

    def choose_windows(self, params: Params, step: int, middles: Floats, load: Load, span: Ints) -> Ints:
        """The row of `HISTORY_WINDOWS` in force at each slot."""
        return np.full(len(span), params["windows"][self.steps.index(step)])

    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        if "fallback" in params:
            return Estimate(np.outer(held(load, slots), np.ones(len(self.steps))))
        span = np.arange(slots[0] - self.lead_in(), slots[-1] + 1)
        at, percent, spread = slots - span[0], [], []
        for step, (middles, half_widths) in zip(self.steps, self.intervals(params, load, span), strict=True):
            rows = self.choose_windows(params, step, middles, load, span)[at]
            percent.append(middles[rows, at])
            spread.append(np.maximum(half_widths[rows, at], _LEAST_SPREAD))
        return Estimate(np.array(percent).T, np.array(spread).T)
