"""Each family of the survival model's features earns its place, on a host built so that it is what predicts.

Unlike the recorded forecasts, these tests outlive a deliberate change: they fail when a family stops doing its job.
"""

from functools import cache
from random import Random

import numpy as np
import pytest

from idlecast.models.auto.survival.features import Covariates
from idlecast.models.auto.survival.transitions import OWNER_RETURNS, SHUTS_DOWN
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, WEEK
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward
from tests.models.auto.survival import planted_hosts as planted
from tests.models.hosts import START, history_of


@cache
def history_from(host):
    end_s = planted.LONG_END_S if host.__name__.startswith("timer") else planted.END_S
    return history_of([(START + time_s, state) for time_s, state in host(Random(0))], START + end_s)


@cache
def log_losses(host, first_day):
    """Minus the mean log of the chance given to the step in which the spell ended: at whole hours, and at its start."""
    history = history_from(host)
    spells = history.spells(IDLE)
    origins_s = np.union1d(np.arange(START, history.end_s, HOUR), spells.starts_s)
    scored = (origins_s >= START + first_day * DAY) & (origins_s < history.end_s - DAY)
    origins_s = origins_s[scored & (history.state_at(origins_s) == IDLE)]
    survival = walk_forward(get_model("auto", "state"), history, origins_s)["survival"]
    remaining_s = spells.ends_s[np.searchsorted(spells.starts_s, origins_s, "right") - 1] - origins_s
    chances = -np.diff(survival, prepend=1, append=0, axis=1)
    losses = -np.log(chances[np.arange(len(origins_s)), np.searchsorted(SURVIVAL_HORIZONS_S, remaining_s, "right")])
    at_start = np.isin(origins_s, spells.starts_s)
    return {"hours": losses[~at_start].mean(), "starts": losses[at_start].mean()}


# Each ceiling lies about halfway between the loss with the family and the loss without it.
CEILINGS = {
    "seasonal hazard": (planted.timetable, 7, "hours", 0.945),
    "change of habit": (planted.changed_habit, 37, "hours", 1.33),
    "pace": (planted.busy_and_quiet_days, 7, "hours", 2.195),
    "similar days": (planted.shutdown_after_a_busy_day, 7, "hours", 0.84),
    "all spells of this age": (planted.set_length, 7, "hours", 0.105),
    "recent spells": (planted.drifting_length, 7, "hours", 0.65),
    "spells with a similar preceding spell": (planted.length_follows_the_session, 7, "hours", 0.2),
    "spells with a similar start": (planted.length_follows_the_start, 7, "hours", 0.23),
    "a new spell, by all spells": (planted.flickers, 7, "starts", 1.871),
    "a new spell, by its preceding spell": (planted.length_follows_the_session, 7, "starts", 0.13),
    "context": (planted.length_follows_the_start, 7, "starts", 0.337),
}


@pytest.mark.parametrize("family", CEILINGS)
def test_a_family_predicts_its_host(family):
    host, first_day, origins, ceiling = CEILINGS[family]
    assert log_losses(host, first_day)[origins] < ceiling


# The peak's features move no loss here by as much as 1%, so the features themselves are held to what follows.
def first_step_feature(name, history, origins_s, cause):
    """Its values for the next minute, at origins where the host is idle."""
    return Covariates(history, origins_s).designs[cause].feature(name)[0]


def test_the_peak_marks_a_timer_and_no_other_time():
    history = history_from(planted.timer_after_work)
    days_s = np.arange(START + 10 * WEEK, history.end_s, DAY)
    assert first_step_feature("peak", history, days_s + 16 * HOUR + 300, SHUTS_DOWN).mean() > 1.5
    assert first_step_feature("peak", history, days_s + 3 * HOUR, SHUTS_DOWN).max() == 0


def test_at_a_peak_the_pace_tells_whether_the_timer_is_on():
    history = history_from(planted.timer_in_streaks)
    timers_s = np.arange(START + 10 * WEEK + HOUR, history.end_s, 4 * HOUR)
    timers_s = timers_s[history.state_at(timers_s - 1) == IDLE]
    feature = first_step_feature("peak_x_pace", history, timers_s - 1, OWNER_RETURNS)
    assert np.corrcoef(feature, history.state_at(timers_s) == BUSY)[0, 1] > 0.45


def test_at_a_peak_similar_days_tell_whether_the_timer_is_on():
    history = history_from(planted.timer_after_work)
    timers_s = np.arange(START + 10 * WEEK + 16 * HOUR, history.end_s, DAY)
    feature = first_step_feature("peak_x_similar_days", history, timers_s - 1, SHUTS_DOWN)
    assert np.corrcoef(feature, history.state_at(timers_s) == OFF)[0, 1] > 0.5
