"""Synthetic hosts for the recorded forecasts.

They draw only on `random.Random.random`, whose stream Python keeps from version to version. numpy's may change.
"""

import math
from functools import cache
from random import Random

import numpy as np

from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, SLOT_S, UNKNOWN, WEEK, Clock, History, Load

START = 1_700_438_400  # a Monday's midnight


def exponential(random, mean):
    return -mean * math.log(1 - random.random())


def history_of(rows, end_s, clock=None, load=None):
    """From (time, state) rows. A row that is out of order takes effect with the one before it."""
    times_s, states = np.array(rows).T
    times_s = np.maximum.accumulate(times_s.astype(np.int64))
    return History.from_rows(times_s[times_s < end_s], states[times_s < end_s], end_s, clock, load)


def _office_rows(random, days):
    yield START, IDLE
    for day in range(days):
        if day % 7 >= 5 and random.random() < 0.8:
            continue
        time_s = START + day * DAY + (8 + random.random()) * HOUR
        leave_s = time_s + 9 * HOUR
        while time_s < leave_s:
            yield time_s, BUSY
            time_s += MINUTE + exponential(random, 35 * MINUTE)
            yield time_s, IDLE
            time_s += MINUTE + exponential(random, 30 * MINUTE)
        evening = random.random()
        if evening < 0.4:
            yield time_s, UNKNOWN if evening < 0.08 else OFF


@cache
def office():
    """Ten weeks of working days, with some shutdowns, some unobserved nights and a change to summer time."""
    clock = Clock.from_rows([0, START + 41 * DAY], [-HOUR, 0])
    return history_of(list(_office_rows(Random(1), 70)), START + 10 * WEEK, clock)


@cache
def autoregressive():
    """Six weeks in which the number and the length of each hour's idle intervals follow a VAR(1)."""
    random = Random(2)
    rows = []
    state = np.zeros(2)
    for hour_s in range(START, START + 6 * WEEK, HOUR):
        shocks = np.array([random.random(), random.random()]) * 3 - 1.5
        state = np.array([[0.4, 0.4], [-0.4, 0.4]]) @ state + shocks
        count = round(4 + state[0])
        length_s = int(150 + 25 * state[1])
        for start_s in range(hour_s + 1, hour_s + 400 * count, 400):
            rows += [(start_s, IDLE), (start_s + length_s, BUSY)]
    return history_of(rows, START + 6 * WEEK)


@cache
def loaded():
    """Nine days of an office host with its load, which is unobserved while it is off."""
    random = Random(3)
    end_s = START + 9 * DAY
    rows = list(_office_rows(random, 9))
    slots = np.arange(START // SLOT_S + 1, end_s // SLOT_S + 1)
    level = np.array([3, 55, np.nan, np.nan])[history_of(rows, end_s).state_at(slots * SLOT_S)]
    noise = np.array([0.5 + random.random() for _ in slots])
    return history_of(rows, end_s, load=Load(int(slots[0]), (level * noise).round(2)))
