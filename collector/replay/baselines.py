"""The simple forecasts that every replay is scored against.

They run on every host of every replay, so each answers for a whole trace at once. The registry's models of the same
names also weigh censored spells and odd origins, which costs more than `auto` itself; tests hold the two together.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from idlecast.collector.traces.host import TraceKind
from idlecast.models.baselines.by_age import SPELLS
from idlecast.models.brevik.binomial import binomial_bound
from idlecast.models.brevik.lifetimes import Lifetimes
from idlecast.models.contract import LOAD_STEPS, NO_PARAMS, SAFE_RISK, Columns
from idlecast.models.history import DAY, HOUR, IDLE, SLOT_S, History, Ints, is_weekend
from idlecast.models.hours import hours_from
from idlecast.models.registry import get_model
from idlecast.models.sekma.transitions import PAST_CASES, STAYING_PRIOR, chance_columns
from idlecast.models.walk import walk_forward

CONFIDENCE = 0.95


def walked(name: str, kind: TraceKind, history: History, origins_s: Ints) -> Columns:
    return walk_forward(get_model(name, kind), history, origins_s)


def _unfitted(name: str, history: History, origins_s: Ints) -> Columns:
    """A model that fits nothing needs no walk."""
    return get_model(name, "state").predict(NO_PARAMS, history, origins_s)


def _tdew(history: History, origins_s: Ints) -> Columns:
    """With an origin every hour, running counts give each one's past transitions."""
    if (np.diff(origins_s) != HOUR).any():
        return walked("tdew", "state", history, origins_s)
    hours = hours_from(history, np.append(origins_s[0] - HOUR, origins_s))
    local_s = history.clock.local(origins_s)
    like_hours = local_s // HOUR % 24 + 24 * is_weekend(local_s)
    order = np.argsort(like_hours, kind="stable")
    before, after = hours.state[:-1][order], hours.state[1:][order]
    seen = (hours.known[:-1] & hours.known[1:])[order]
    running = np.zeros((seen.sum() + 1, 3, 3), np.int32)
    running[np.arange(1, len(running)), before[seen], after[seen]] = 1
    running = running.cumsum(axis=0)
    newest: Ints = np.cumsum(seen) - seen
    oldest = np.maximum(newest - PAST_CASES, newest[np.searchsorted(like_hours[order], like_hours[order])])
    counts = np.empty((len(order), 3))
    counts[order] = running[newest, before] - running[oldest, before] + STAYING_PRIOR * np.eye(3)[before]
    return chance_columns(counts / counts.sum(axis=1, keepdims=True))


@cache
def _bounding_rank(count: int) -> float:
    """The bound on the lengths 1, 2, 3, ... is the rank that it is read from."""
    ranks = Lifetimes.of(np.arange(1.0, count + 1), np.zeros(count, np.bool_))
    return binomial_bound(ranks, SAFE_RISK, CONFIDENCE) if count else 0.0


def _binomial(history: History, origins_s: Ints) -> Columns:
    spells = history.spells(IDLE)
    lengths_s, ends_s = spells.lengths_s[~spells.censored], spells.ends_s[~spells.censored]
    idle = history.state_at(origins_s) == IDLE
    counts, which = np.unique(np.searchsorted(ends_s, origins_s[idle], "right"), return_inverse=True)
    bounds_s = []
    for count in counts.tolist():
        latest_s = np.sort(lengths_s[max(count - SPELLS, 0) : count])
        whole, part = divmod(_bounding_rank(len(latest_s)), 1)
        below_s, above_s = [0, *latest_s[: int(whole) + 1].tolist(), 0][int(whole) : int(whole) + 2]
        bounds_s.append(below_s + part * (above_s - below_s))
    safe_s = np.zeros(len(origins_s))
    safe_s[idle] = np.array(bounds_s)[which]
    return {"safe_s": safe_s}


def _yesterday(history: History, origins_s: Ints) -> Columns:
    """The load a day before each target, or the last one observed before that."""
    percent = np.append(0.0, history.load.percent)
    held = percent[np.maximum.accumulate(np.isfinite(percent) * np.arange(len(percent)))]
    day_ago = (origins_s - DAY) // SLOT_S - history.load.first_slot + 1
    return {name: held[np.clip(day_ago + steps, 0, len(held) - 1)] for name, steps in LOAD_STEPS.items()}


BASELINES: dict[TraceKind, dict[str, Callable[[History, Ints], Columns]]] = {
    "state": {
        "last": partial(_unfitted, "last"),
        "now": partial(_unfitted, "now"),
        "tdew": _tdew,
        "ten-day": partial(walked, "ten-day", "state"),
        "by-age": partial(_unfitted, "by-age"),
        "binomial": _binomial,
    },
    "load": {"last": partial(walked, "last", "load"), "yesterday": _yesterday, "ar16": partial(walked, "ar16", "load")},
}
