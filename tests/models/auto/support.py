"""What the tests of `auto` share."""

import numpy as np

from idlecast.models import walk
from idlecast.models.history import DAY, HOUR, History
from idlecast.models.registry import get_model
from tests.models.hosts import START


def forecast(history, origins_s, kind="state", name="auto"):
    return walk.walk_forward(get_model(name, kind), history, np.array(origins_s, np.int64))


def daily(days, *changes, first_day=0):
    """Rows of a host that makes the same changes, given as (hour, state), every day."""
    return [(START + day * DAY + round(h * HOUR), state) for day in range(first_day, days) for h, state in changes]


def host(rows, days, clock=None):
    return History.from_rows(*np.array(rows).T, START + days * DAY, clock)
