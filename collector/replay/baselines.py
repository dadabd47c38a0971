"""The simple forecasts that every replay is scored against. All but `yesterday` are the registered models."""

import numpy as np

from idlecast.collector.traces.host import TraceKind
from idlecast.models.contract import LOAD_STEPS, NO_PARAMS, Columns
from idlecast.models.history import DAY, SLOT_S, History, Ints, ceil_div
from idlecast.models.registry import get_model
from idlecast.models.walk import concatenate, walk_forward

BASELINES: dict[TraceKind, tuple[str, ...]] = {
    "state": ("last", "now", "tdew", "ten-day", "by-age", "binomial"),
    "load": ("last", "yesterday", "ar16"),
}
MEANINGS: dict[TraceKind, dict[str, str]] = {
    "state": {
        "last": "The next hour will be like the last one.",
        "now": "The host will stay in its present state.",
        "tdew": "How often each state held at this hour, on past days of this type: weekday or weekend.",
        "ten-day": "BOINC's average of the idle share over ten days.",
        "by-age": "How long the host's past idle spells went on, once they were as old as this one.",
        "binomial": "Brevik's lower bound on the length of a spell, from the host's past spells.",
        "past-days": "What followed this time of day on each of the last 56 days.",
        "like-days": "How often the window held on past days of this type.",
        "longest-idle": "Prefers the host that has been idle for longest.",
        "random": "Takes any idle host.",
        "oracle": "Knows the future, so nothing can do better.",
    },
    "load": {
        "last": "The load will stay as it is.",
        "yesterday": "The load will be what it was a day earlier.",
        "ar16": "An autoregression on the last 16 samples.",
    },
}
"""For the report. It includes the baselines of the plans and of the placement."""
# These fit nothing and look back a fixed time, so a few large calls give what a walk gives, and are faster.
_NEED_NO_WALK = {("state", "last"), ("state", "now"), ("state", "tdew")}
_ORIGINS_PER_CALL = 8192  # bounds the memory


def _yesterday(history: History, origins_s: Ints) -> Columns:
    """The load a day before each target, or the last one observed before that."""
    percent = np.append(0.0, history.load.percent)  # index 0 stands for the time before the trace
    last_observed = np.maximum.accumulate(np.isfinite(percent) * np.arange(len(percent)))
    forward_filled = percent[last_observed]
    day_ago = (origins_s - DAY) // SLOT_S - history.load.first_slot + 1
    return {name: forward_filled[np.clip(day_ago + steps, 0, len(percent) - 1)] for name, steps in LOAD_STEPS.items()}


def baseline_forecast(name: str, kind: TraceKind, history: History, origins_s: Ints) -> Columns:
    if name == "yesterday":
        return _yesterday(history, origins_s)
    model = get_model(name, kind)
    if (kind, name) in _NEED_NO_WALK:
        batches_s = np.array_split(origins_s, ceil_div(len(origins_s), _ORIGINS_PER_CALL))
        return concatenate([model.predict(NO_PARAMS, history, batch_s) for batch_s in batches_s])
    return walk_forward(model, history, origins_s)
