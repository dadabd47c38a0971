"""A synthetic host, and a short way to forecast for it: what the examples in the models' docstrings use."""

from typing import Any

import numpy as np

from idlecast.models.contract import Model
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, SLOT_S, History, Load
from idlecast.models.walk import walk_forward

_FIRST_MONDAY_S = 1_700_438_400


def office(until_hour: float, weeks: int = 4) -> History:
    """Busy at 60% load from 09:00 to 17:00 on weekdays, and otherwise idle at 5%. It ends on a Monday."""
    end_s = _FIRST_MONDAY_S + 7 * weeks * DAY + round(until_hour * HOUR)
    times_s = [_FIRST_MONDAY_S]
    states = [IDLE]
    for day in range(7 * weeks + 1):
        if day % 7 < 5:
            times_s += [_FIRST_MONDAY_S + day * DAY + hour * HOUR for hour in (9, 17)]
            states += [BUSY, IDLE]
    slot_ends_s = np.arange(_FIRST_MONDAY_S + SLOT_S, end_s + 1, SLOT_S)
    busy = History.from_rows(times_s, states, end_s).state_at(slot_ends_s - 1) == BUSY
    load = Load.from_samples(slot_ends_s, np.where(busy, 60, 5))
    known = int(np.searchsorted(times_s, end_s))
    return History.from_rows(times_s[:known], states[:known], end_s, load=load)


def forecast(model: Model[Any], history: History, digits: int = 2) -> dict[str, Any]:
    """The model's columns at the history's end, as rounded plain values."""
    columns = walk_forward(model, history, np.array([history.end_s]))
    return {
        name: (values.round(digits) if values.dtype.kind == "f" else values)[0].tolist()
        for name, values in columns.items()
    }
