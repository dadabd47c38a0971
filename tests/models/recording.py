"""What every model forecasts for the synthetic hosts, as text with one column of one model a line.

After a deliberate change of a forecast, rewrite the files and read their diff:

    python -m tests.models.recording
"""

import json
from pathlib import Path

import msgspec
import numpy as np
import pytest

from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY, HOUR, IDLE
from idlecast.models.packing import MINUTES, unpack_points
from idlecast.models.registry import KINDS, get_model, names
from idlecast.models.walk import walk_forward
from tests.models import hosts

FOLDER = Path(__file__).parent / "recorded"
MODELS = [(kind, name) for kind in KINDS for name in sorted(names(kind))]
HOSTS = {
    "plans": (hosts.office,),
    "state": (hosts.office, hosts.autoregressive),
    "outlook": (hosts.office,),
    "load": (hosts.loaded,),
}
DIGITS = 6
# `auto` keeps its weights in single precision, so another CPU or BLAS can move the sixth digit.
RELATIVE_TOLERANCE = 1e-4
ABSOLUTE_TOLERANCE = 1e-5


def origins_of(history):
    """On the first day, at odd times and a whole hour later on, and at and just after the starts of idle spells."""
    span_s = history.end_s - history.born_s
    spread_s = history.born_s + (span_s * np.array([0.01, 0.15, 0.48, 0.62, 0.835, 0.93])).astype(np.int64)
    whole_hour_s = history.end_s - 5 * DAY + 7 * HOUR
    idle_starts_s = history.times_s[history.states == IDLE]
    return np.unique([*spread_s, whole_hour_s, idle_starts_s[-9], idle_starts_s[-4] + 50])


def model_lines(kind, name):
    lines = {}
    for host in HOSTS[kind]:
        columns = walk_forward(get_model(name, kind), host(), origins_of(host()))
        for column, values in sorted(columns.items()):
            label = f"{name} {host.__name__} {column}"
            if values.ndim == 1:
                lines[label] = values.tolist()
            else:
                lines |= {
                    f"{label}[{row}]": figures for row, figures in enumerate(values.reshape(len(values), -1).tolist())
                }
    return lines


def _leaves(label, value):
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _leaves(f"{label}.{key}", child)
    elif isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        for place, child in enumerate(value):
            yield from _leaves(f"{label}[{place}]", child)
    else:
        yield label, list(value) if isinstance(value, list | tuple) else [value]


def _unpacked(prediction):
    plans = prediction.plans
    figures = {"idle_chances": list(plans.idle_chances), "break_chances": list(plans.break_chances)}
    figures["idle_minutes"] = MINUTES.unpack(plans.idle_minutes)
    parts = {"plans": msgspec.structs.asdict(plans) | figures}
    if survival := prediction.survival:
        times_s, units = unpack_points(survival.points)
        parts["survival"] = msgspec.structs.asdict(survival) | {"points": [*times_s, *units]}
    return msgspec.structs.asdict(prediction) | parts


def prediction_lines():
    """The assembled prediction, as an agent publishes it."""
    history = hosts.loaded()
    predictions = Forecaster().walk_forward(history, origins_of(history)[[1, 4, -2]])
    return dict(_leaves("prediction", msgspec.to_builtins([_unpacked(each) for each in predictions])))


def read(part):
    rows = (line.split(": ", 1) for line in (FOLDER / f"{part}.txt").read_text().splitlines())
    return {label: json.loads(values) for label, values in rows}


def close_to(values, relative=RELATIVE_TOLERANCE, absolute=ABSOLUTE_TOLERANCE):
    return [pytest.approx(value, relative, absolute) if type(value) in (int, float) else value for value in values]


def _short(value):
    if not isinstance(value, float):
        return value
    rounded = float(f"{round(value, 9):.{DIGITS}g}")
    return int(rounded) if rounded.is_integer() else rounded


def _write(part, lines):
    rows = (f"{label}: {json.dumps([_short(value) for value in values])}\n" for label, values in lines.items())
    (FOLDER / f"{part}.txt").write_text("".join(rows))


def rewrite():
    for kind in KINDS:
        lines = {}
        for name in sorted(names(kind)):
            lines |= model_lines(kind, name)
        _write(kind, lines)
    _write("prediction", prediction_lines())


if __name__ == "__main__":
    rewrite()
