"""Synthetic hosts, each built so that one family of `auto`'s features is what predicts it.

Each function yields (seconds since the start, state) for `DAYS` days, or five times as long if it has a timer.
"""

from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF
from tests.models.hosts import exponential

DAYS = 42
END_S = DAYS * DAY
LONG_END_S = 5 * END_S


def _sessions(random, idle_length_s, busy_length_s=None):
    """Busy and idle in turn, at no fixed time of day. `idle_length_s` is given the time and the busy length before."""
    time_s = 0
    while time_s < END_S:
        yield time_s, BUSY
        busy_s = busy_length_s() if busy_length_s else 5 * MINUTE + exponential(random, 40 * MINUTE)
        time_s += busy_s
        yield time_s, IDLE
        time_s += idle_length_s(time_s, busy_s)


def timetable(random):
    """Each weekday has its own hour of shutdown, and short interruptions hide the spell's age."""
    for day in range(DAYS):
        yield day * DAY + 6 * HOUR, IDLE
        visit_s = day * DAY + (6 + 6 * random.random()) * HOUR
        yield visit_s, BUSY
        yield visit_s + 10 * MINUTE, IDLE
        yield day * DAY + (17, 21, 14, 23, 19, 13, 16)[day % 7] * HOUR + 20 * MINUTE * random.random(), OFF


def changed_habit(random):
    """After five weeks the hours of use move from the day to the evening. Spells have no set length."""
    yield 0, IDLE
    for day in range(DAYS):
        time_s = day * DAY + (8 if day < 35 else 17) * HOUR
        leave_s = time_s + 6 * HOUR
        while (time_s := time_s + exponential(random, 20 * MINUTE)) < leave_s:
            yield time_s, BUSY
            time_s += MINUTE
            yield time_s, IDLE


def busy_and_quiet_days(random):
    """Memoryless interruptions, whose rate changes eightfold every day or two."""
    means_s = [HOUR if random.random() < 0.5 else 8 * HOUR for _ in range(DAYS)]
    time_s = 0
    yield 0, IDLE
    while (time_s := time_s + 10 * MINUTE) < END_S:
        if random.random() < 10 * MINUTE / means_s[int(time_s // (37 * HOUR))]:
            yield time_s, BUSY
            yield time_s + 5 * MINUTE, IDLE


def shutdown_after_a_busy_day(random):
    """It shuts down at 22:00 only on the days, picked by a coin, with a long session in the morning."""
    for day in range(DAYS):
        worked = random.random() < 0.5
        end_s = day * DAY + (13 + random.random()) * HOUR
        yield day * DAY + 5 * HOUR, IDLE
        yield end_s - (6 * HOUR if worked else 10 * MINUTE), BUSY
        yield end_s, IDLE
        yield day * DAY + 15 * HOUR, BUSY
        yield day * DAY + 15 * HOUR + 10 * MINUTE, IDLE
        if worked:
            yield day * DAY + 22 * HOUR, OFF


def timer_in_streaks(random):
    """A timer interrupts it every four hours. It is switched on and off for a day or two at a time."""
    yield 0, IDLE
    switched_on = True
    for time_s in range(HOUR, LONG_END_S, 4 * HOUR):
        switched_on ^= random.random() < 0.1
        if switched_on:
            yield time_s, BUSY
            yield time_s + MINUTE, IDLE
        visit_s = time_s + 2 * MINUTE + 3.9 * HOUR * random.random()
        yield visit_s, OFF
        yield visit_s + MINUTE, IDLE


def timer_after_work(random):
    """A timer shuts it down at 16:00, 19:00 and 22:00, but only on days with a long session in the morning."""
    for day_s in range(0, LONG_END_S, DAY):
        worked = random.random() < 0.5
        yield day_s + 7 * HOUR, BUSY
        yield day_s + (13 if worked else 7.2) * HOUR, IDLE
        for hour in (16, 19, 22):
            visit_s = day_s + (hour - 0.2 - 2 * random.random()) * HOUR
            yield visit_s, BUSY
            yield visit_s + MINUTE, IDLE
            if worked and random.random() < 0.9:
                yield day_s + hour * HOUR, OFF
                yield day_s + hour * HOUR + MINUTE, IDLE


def set_length(random):
    """Idle spells last 3 or 100 minutes, by the toss of a coin."""
    return _sessions(random, lambda time_s, busy_s: (3 if random.random() < 0.5 else 100) * MINUTE)


def drifting_length(random):
    """Idle spells have a set length, which changes every few days."""
    return _sessions(random, lambda time_s, busy_s: (20, 200, 45, 100)[int(time_s // (4 * DAY)) % 4] * MINUTE)


def length_follows_the_session(random):
    """The length of a busy spell sets that of the idle spell after it, though not in order."""
    idle_minutes = {2: 100, 15: 3, 120: 45}
    return _sessions(
        random,
        lambda time_s, busy_s: idle_minutes[busy_s // MINUTE] * MINUTE,
        lambda: list(idle_minutes)[int(3 * random.random())] * MINUTE,
    )


def length_follows_the_start(random):
    """The time of day when an idle spell begins sets its length."""
    return _sessions(random, lambda time_s, busy_s: (10, 170, 40)[int(time_s % DAY // (4 * HOUR)) % 3] * MINUTE)


def flickers(random):
    """Memoryless but for bursts: an interruption is often followed by another within seconds."""
    return _sessions(
        random,
        lambda time_s, busy_s: 1 + exponential(random, 30 if random.random() < 0.6 else 5 * HOUR),
        lambda: 1 + exponential(random, 5 * MINUTE),
    )
