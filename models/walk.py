"""Walk-forward driving of a model. The agent and replay both forecast through these functions."""

import msgspec
import numpy as np

from idlecast.models.contract import Columns, Model, Params
from idlecast.models.history import History, Ints


class Fitted(msgspec.Struct, frozen=True):
    """Parameters fitted at `at_s`, which serve the origins before `due_s`."""

    at_s: int
    due_s: int
    params: Params


def _fit_at(model: Model, history: History, at_s: int, previous: Fitted | None) -> Fitted:
    window = history.until(at_s).since(at_s - model.window_s)
    params = model.fit(window, previous.params if previous and model.chained else None)
    return Fitted(at_s, model.next_refit_s(at_s, history.born_s), params)


def first_fit(model: Model, history: History) -> Fitted:
    """The parameters of a host with no past."""
    return _fit_at(model, history, history.born_s, None)


def catch_up(model: Model, history: History, fitted: Fitted, now_s: int) -> Fitted:
    """The parameters in force at `now_s`, making up the refits that fell due."""
    while fitted.due_s <= now_s:
        at_s = fitted.due_s
        while not model.chained and (later_s := model.next_refit_s(at_s, history.born_s)) <= now_s:
            at_s = later_s
        fitted = _fit_at(model, history, at_s, fitted)
    return fitted


def predict(model: Model, fitted: Fitted, history: History, origins_s: Ints) -> Columns:
    window = history.until(int(origins_s[-1])).since(fitted.at_s - model.window_s)
    return model.predict(fitted.params, window, origins_s)


def walk_forward(model: Model, history: History, origins_s: Ints) -> Columns:
    """Forecasts for ascending origins, none before the host's birth, each from the parameters then in force."""
    fitted, parts, done = first_fit(model, history), [], 0
    while done < len(origins_s):
        fitted = catch_up(model, history, fitted, int(origins_s[done]))
        served = int(np.searchsorted(origins_s, fitted.due_s))
        parts.append(predict(model, fitted, history, origins_s[done:served]))
        done = served
    return {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}
