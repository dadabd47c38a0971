"""Every answer about a host is read from its one curve, so no two disagree."""

import re
from datetime import UTC
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from idlecast.cli.status_figures import chance_of, extrapolation_note, safe_left_s
from idlecast.collector.web.charts import survival_chart
from idlecast.fleet.assignment import assign
from idlecast.fleet.chances import longest_jobs_s
from idlecast.fleet.job import Job
from idlecast.fleet.listing import summary_of
from idlecast.fleet.placement import place
from idlecast.fleet.view import Staleness
from idlecast.models.contract import LEAST_SAFE_CHANCE, SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Survival
from idlecast.models.history import DAY, HOUR, MINUTE, WEEK
from idlecast.models.packing import pack_points
from tests.collector.support import NOW
from tests.fleet.views import view_of
from tests.support.messages import sample_forecast

AGE_S = 240
LOGIN_S = 11 * HOUR + 600
CHANCES = (1.0, 0.999, 0.998, 0.997, 0.995, 0.99, 0.98, 0.97, 0.2, 0.19)
POINTS = pack_points([AGE_S + LOGIN_S, AGE_S + LOGIN_S + MINUTE, 2 * DAY, WEEK], [0.96, 0.21, 0.1, 0.05])
NEW = sample_forecast("new", NOW - AGE_S, survival=Survival(SURVIVAL_HORIZONS_S, CHANCES, points=POINTS), safe_s=9999)
RELEASED = sample_forecast("old", NOW - AGE_S, WEEK, survival=Survival(SURVIVAL_HORIZONS_S, CHANCES), safe_s=21 * HOUR)
NO_PLANS = replace(RELEASED, plans=None)


def best(view, duration_s, **job):
    return place(view, Job(duration_s, **job)).hosts[0]


@pytest.mark.parametrize("forecast", [NEW, RELEASED, NO_PLANS])
@pytest.mark.parametrize("duration_s", [MINUTE, 3 * HOUR, LOGIN_S, LOGIN_S + MINUTE, 3 * DAY, 8 * DAY])
def test_pick_assign_and_the_hosts_own_commands_give_one_answer(forecast, duration_s):
    view, report = view_of(forecast), SimpleNamespace(forecast=forecast)
    if duration_s > 3 * DAY and forecast is NO_PLANS:
        assert chance_of(report, NOW, duration_s) < 1e-4 and not place(view, Job(duration_s)).hosts
        return
    pick, (assigned,) = best(view, duration_s), assign(view, [duration_s]).jobs
    assert pick.claimed_chance == pytest.approx(chance_of(report, NOW, duration_s), abs=1e-4)
    assert (assigned.chance, assigned.checkpoint_s) == (pick.chance, pick.checkpoint_s)
    is_past_the_end = duration_s > (DAY if forecast is NO_PLANS else WEEK)
    assert pick.extrapolated == assigned.extrapolated == bool(extrapolation_note(report, NOW, duration_s))
    assert pick.extrapolated == is_past_the_end


def test_a_login_shows_to_the_minute_in_picks_fences_and_the_chart():
    view = view_of(NEW)
    assert best(view, LOGIN_S).claimed_chance > 0.95 > 0.22 > best(view, LOGIN_S + MINUTE).claimed_chance
    assert LOGIN_S <= longest_jobs_s(view, np.array([0]), 0.72, NOW)[0] <= LOGIN_S + MINUTE
    points = np.array(re.split("[ ,]", survival_chart(NEW, NOW, None, UTC).line), float).reshape(-1, 2)
    steps = np.diff(points, axis=0)
    assert steps[steps[:, 1].argmax()] == pytest.approx([0, 75], abs=0.2)


@pytest.mark.parametrize("unheard_s", [0, AGE_S])
def test_a_released_agents_safe_time_is_cut_to_its_own_curve(unheard_s):
    view = view_of(RELEASED)
    view.staleness = lambda: Staleness("cut off", unheard_s) if unheard_s else None
    view.standings.proofs[:] = 1000
    safe_s = best(view, HOUR).safe_s
    assert best(view, safe_s).chance == pytest.approx(LEAST_SAFE_CHANCE, abs=1e-4)
    assert summary_of(view, "old").safe_s == safe_s
    assert (safe_left_s(RELEASED, NOW) == safe_s) == (unheard_s == 0)


def test_checkpoints_follow_when_the_job_would_fail_and_not_only_whether():
    """Nearly all of this job's risk comes after 11 hours, so it runs longer before failing than at a steady hazard."""
    pick = best(view_of(NEW), 12 * HOUR)
    steady_s = np.sqrt(2 * 60 * 12 * HOUR / -np.log(pick.chance))
    assert pick.checkpoint_s == pytest.approx(np.sqrt(2 * 60 * 11.1 * HOUR / (1 - pick.chance)), rel=0.03)
    assert pick.checkpoint_s > 1.3 * steady_s
