"""Owner load ahead: the latest load, fading to the past week's mean."""

import numpy as np

from idlecast.models.contract import LOAD_STEPS, Columns, Model, Params
from idlecast.models.history import DAY, SLOT_S, WEEK, History, Ints


class LoadMix(Model):
    kind = "load"
    window_s = WEEK
    refit_every_s = DAY

    def fit(self, history: History, previous: Params | None) -> Params:
        seen = history.load.percent[np.isfinite(history.load.percent)]
        low, high = np.quantile(seen, (0.05, 0.95)).tolist() if len(seen) else (0, 100)
        return {"mean": float(seen.mean()) if len(seen) else 50.0, "low": low, "high": high}

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        seen = np.flatnonzero(np.isfinite(history.load.percent))
        row = np.searchsorted(seen + history.load.first_slot, origins_s // SLOT_S, "right")
        latest = np.append(params["mean"], history.load.percent[seen])[row]
        columns = {}
        for name, steps in LOAD_STEPS.items():
            guess = params["mean"] + (latest - params["mean"]) * 0.95**steps
            columns[name] = guess
            columns[f"{name}_low"] = np.minimum(guess, params["low"])
            columns[f"{name}_high"] = np.maximum(guess, params["high"])
        return columns
