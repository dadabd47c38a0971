"""Runs a researcher's own model, named `package.module:Class`, and checks that it keeps the contract.

The registered models are held to it by the tests. For any other, a breach must become an error that its author can
act on, and never a wrong score.
"""

import sys
import traceback
from collections.abc import Iterable, Mapping
from contextlib import redirect_stdout
from copy import deepcopy
from typing import Any

import numpy as np

from idlecast.collector.traces.host import TraceKind
from idlecast.collector.traces.text import printable
from idlecast.models.contract import HOUR_CHANCES, LOAD_STEPS, POINT_COLUMNS, SURVIVAL_HORIZONS_S, Columns, Model
from idlecast.models.history import HOUR, IDLE, Floats, History, Ints
from idlecast.models.registry import import_model
from idlecast.models.walk import walk_forward
from idlecast.runtime.errors import Failure, InputError

_TOLERANCE = 1e-3  # enough for single precision
# The columns of each kind, with their highest values. The lowest is 0.
_MAXIMUM: dict[str, dict[str, float]] = {
    "state": {
        **dict.fromkeys((*HOUR_CHANCES, "fraction", "survival"), 1),
        "intervals": np.inf,
        "mean_interval_s": HOUR,
        "safe_s": np.inf,
    },
    "load": {name + suffix: 100 for name in LOAD_STEPS for suffix in ("", "_low", "_high")},
}
_GIVEN_TOGETHER = (HOUR_CHANCES, *((f"{name}_low", f"{name}_high") for name in LOAD_STEPS))
_ONLY_WHILE_IDLE = ("survival", "safe_s")
# A model that builds on the columns of `auto` may pass these on, though it changed the curve that they belong to.
_UNUSED = ("predictor", *POINT_COLUMNS)


class _ContractError(Exception):
    """Its message continues "the model NAME ..."."""


def is_custom(name: str) -> bool:
    return ":" in name


def load_custom_model(name: str) -> Model[Any]:
    try:
        with redirect_stdout(sys.stderr):
            model = import_model(name)
    except ValueError as error:
        raise InputError(printable(str(error))) from None
    except SystemExit:
        raise InputError(f"importing {name} ended the program; put its script under `if __name__ == ...`") from None
    if model.kind not in _MAXIMUM:
        raise InputError(f"replay cannot score {name}; set its `kind` to 'state' or 'load'")
    for setting, minimum in (("window_s", 0), ("refit_every_s", 1)):
        seconds = getattr(model, setting)
        if not isinstance(seconds, int | np.integer) or seconds < minimum:
            raise InputError(f"{name} has {setting} = {seconds!r}; set it to whole seconds, at least {minimum}")
    return model


def check_importable(names: Iterable[str]) -> None:
    """For a cluster's workers, before they are sent any host."""
    for name in names:
        try:
            load_custom_model(name)
        except InputError as error:
            raise Failure(f"a Dask worker cannot load {name}: {error} on every worker") from None


def _check_column_names(names: set[str], kind: TraceKind) -> None:
    allowed = _MAXIMUM[kind]
    if not names:
        raise _ContractError(f"gave no columns; give some of {', '.join(allowed)}")
    if unknown := names - allowed.keys():
        raise _ContractError(f"gave the unknown column {min(map(repr, unknown))}; choose from {', '.join(allowed)}")
    if kind == "load" and not names.issuperset(LOAD_STEPS):
        raise _ContractError(f"left out a column; give all of {', '.join(LOAD_STEPS)}")
    for group in _GIVEN_TOGETHER:
        if names.intersection(group) and not names.issuperset(group):
            raise _ContractError(f"gave only some of {', '.join(group)}; give all or none")


def _checked_column(name: str, given: Any, rows: int, maximum: float) -> Floats:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise _ContractError(f"gave a {name} that is not numbers; give an array of them") from None
    shape = (rows, len(SURVIVAL_HORIZONS_S)) if name == "survival" else (rows,)
    if values.shape != shape:
        raise _ContractError(f"gave a {name} of shape {values.shape}; give a row for each origin, so {shape}")
    invalid = ~np.isfinite(values) | (values < -_TOLERANCE) | (values > maximum + _TOLERANCE)
    if invalid.any():
        raise _ContractError(f"gave a {name} of {values[invalid][0]:g}; give finite values from 0 to {maximum:g}")
    return np.clip(values, 0, maximum)


def _checked_columns(given: object, kind: TraceKind, history: History, origins_s: Ints) -> Columns:
    if not isinstance(given, Mapping):
        raise _ContractError(f"gave a {type(given).__name__} from predict; give a dict of arrays by column name")
    names = [name for name in given if name not in _UNUSED]
    _check_column_names(set(names), kind)
    columns = {name: _checked_column(name, given[name], len(origins_s), _MAXIMUM[kind][name]) for name in names}
    for name in columns.keys() & _ONLY_WHILE_IDLE:
        columns[name][history.state_at(origins_s) != IDLE] = 0
    if HOUR_CHANCES[0] in columns and not np.allclose(sum(columns[name] for name in HOUR_CHANCES), 1, atol=_TOLERANCE):
        raise _ContractError(f"gave {', '.join(HOUR_CHANCES)} that do not sum to 1; divide them by their sum")
    if "survival" in columns and (np.diff(columns["survival"]) > _TOLERANCE).any():
        raise _ContractError("gave a survival that rises with the horizon; apply np.minimum.accumulate to each row")
    return columns


class _CheckedModel(Model[Any]):
    """Stands in for a model during a walk. The model gets copies, so that it cannot change what it is scored on."""

    def __init__(self, model: Model[Any], kind: TraceKind) -> None:
        self._model = model
        self._kind = kind
        self._column_names: set[str] = set()
        self.window_s = model.window_s
        self.chained = model.chained  # type: ignore[misc]

    def next_refit_s(self, at_s: int, born_s: int) -> int:
        return self._model.next_refit_s(at_s, born_s)

    def fit(self, history: History, previous: Any) -> Any:
        return self._model.fit(deepcopy(history), previous)

    def predict(self, params: Any, history: History, origins_s: Ints) -> Columns:
        columns = self._predict(params, history, origins_s)
        if len(origins_s) > 1:
            self._check_no_look_ahead(params, history, origins_s, columns)
        return columns

    def _predict(self, params: Any, history: History, origins_s: Ints) -> Columns:
        given = self._model.predict(params, deepcopy(history), origins_s.copy())
        columns = _checked_columns(given, self._kind, history, origins_s)
        self._column_names = self._column_names or set(columns)
        if columns.keys() != self._column_names:
            raise _ContractError("gave other columns than before; give the same ones every time")
        return columns

    def _check_no_look_ahead(self, params: Any, history: History, origins_s: Ints, columns: Columns) -> None:
        """A spot check: the history reaches to the last origin, so an earlier one is forecast again without that."""
        idle_rows = np.flatnonzero(history.state_at(origins_s[:-1]) == IDLE)
        row = idle_rows[len(idle_rows) // 2] if len(idle_rows) else 0
        alone = self._predict(params, history.until(int(origins_s[row])), origins_s[row : row + 1])
        for name, values in columns.items():
            if not np.allclose(values[row], alone[name][0], rtol=_TOLERANCE, atol=_TOLERANCE):
                raise _ContractError(
                    f"gave a {name} that changes when the history is cut at its origin;"
                    " read nothing after an origin, and draw no random numbers in predict"
                )


def _describe(error: BaseException, model: Model[Any]) -> str:
    """With the last line of the model's own module that it passed through."""
    text = f"{type(error).__name__}: {error}"
    own_lines = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == type(model).__module__
    ]
    return f"{text} ({own_lines[-1]})" if own_lines else text


def custom_forecast(name: str, kind: TraceKind, history: History, origins_s: Ints) -> Columns:
    """What the model prints goes to standard error, since standard output may carry JSON or CSV."""
    model = load_custom_model(name)
    try:
        with redirect_stdout(sys.stderr):
            return walk_forward(_CheckedModel(model, kind), history, origins_s)
    except _ContractError as error:
        raise Failure(printable(f"the model {name} {error}")) from None
    except Exception as error:
        raise Failure(printable(f"the model {name} raised {_describe(error, model)}")) from None
