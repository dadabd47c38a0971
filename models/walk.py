"""Walk-forward driving of a model. The agent and replay both forecast through these functions."""

from typing import Generic

import msgspec
import numpy as np

from idlecast.models.contract import Columns, Model, P
from idlecast.models.history import History, Ints


class Fitted(msgspec.Struct, Generic[P], frozen=True):
    """Parameters fitted at `at_s`, which serve the origins before `due_s`."""

    at_s: int
    due_s: int
    params: P
    version: int = 1
    """The model's version. Release 0.1.0 stored none, and all its models were at 1."""


StoredFit = Fitted[msgspec.Raw]
"""A fit whose parameters are still JSON: only its model knows their type."""


def restore(model: Model[P], stored: StoredFit | None) -> Fitted[P] | None:
    """The fit with typed parameters. None if they are of another version or damaged, and so must be rebuilt."""
    if stored is None or stored.version != model.version:
        return None
    try:
        params: P = msgspec.json.decode(stored.params, type=model.params_type)
    except msgspec.DecodeError:
        return None
    if not model.accepts(params):
        return None
    return Fitted(stored.at_s, stored.due_s, params, stored.version)


def as_stored(fitted: Fitted[P]) -> StoredFit:
    return Fitted(fitted.at_s, fitted.due_s, msgspec.Raw(msgspec.json.encode(fitted.params)), fitted.version)


def _fit_at(model: Model[P], history: History, at_s: int, previous: Fitted[P] | None) -> Fitted[P]:
    window = history.until(at_s).since(at_s - model.window_s)
    params = model.fit(window, previous.params if previous and model.chained else None)
    return Fitted(at_s, model.next_refit_s(at_s, history.born_s), params, model.version)


def first_fit(model: Model[P], history: History) -> Fitted[P]:
    """The parameters of a host with no past."""
    return _fit_at(model, history, history.born_s, None)


def catch_up(model: Model[P], history: History, fitted: Fitted[P], now_s: int) -> Fitted[P]:
    """The parameters in force at `now_s`, making up the refits that fell due."""
    while fitted.due_s <= now_s:
        at_s = fitted.due_s
        while not model.chained and (later_s := model.next_refit_s(at_s, history.born_s)) <= now_s:
            at_s = later_s
        fitted = _fit_at(model, history, at_s, fitted)
    return fitted


def predict(model: Model[P], fitted: Fitted[P], history: History, origins_s: Ints) -> Columns:
    window = history.until(int(origins_s[-1])).since(fitted.at_s - model.window_s)
    return model.predict(fitted.params, window, origins_s)


def concatenate(parts: list[Columns]) -> Columns:
    """The answers for successive batches of origins as one."""
    if not parts:
        return {}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def walk_forward(model: Model[P], history: History, origins_s: Ints) -> Columns:
    """Forecasts for ascending origins, none before the host's birth, each from the parameters then in force."""
    fitted = first_fit(model, history)
    parts = []
    done = 0
    while done < len(origins_s):
        fitted = catch_up(model, history, fitted, int(origins_s[done]))
        served = int(np.searchsorted(origins_s, fitted.due_s))
        parts.append(predict(model, fitted, history, origins_s[done:served]))
        done = served
    return concatenate(parts)
