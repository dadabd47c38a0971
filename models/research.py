"""The public way to forecast from a history."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.contract import Columns, Kind, Model
from idlecast.models.history import History
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward


def forecast_at(
    history: History, origins_s: ArrayLike, model: str | Model[Any] = "auto", *, kind: Kind = "state"
) -> Columns:
    """What the model would have forecast at each origin, from the history up to it: an array for each column.

    The origins are whole UTC epoch seconds within the history, in any order. `model` is an instance, or a name from
    `idlecast models`, where `kind` tells apart the models that share a name.

    >>> from idlecast.models.examples import office
    >>> history = office(until_hour=8)
    >>> forecast_at(history, [history.end_s], "now")["p_available"]
    array([1.])
    """
    given = np.atleast_1d(origins_s)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "iuf" or (given != np.floor(given)).any():
        raise ValueError("origins_s must be one or more times in whole seconds since 1970")
    if given.min() < history.born_s or given.max() > history.end_s:
        raise ValueError(f"origins_s must lie within the history, from {history.born_s} to {history.end_s}")
    ascending_s, positions = np.unique(given.astype(np.int64), return_inverse=True)
    instance = get_model(model, kind) if isinstance(model, str) else model
    columns = walk_forward(instance, history, ascending_s)
    return {name: values[positions] for name, values in columns.items()}
