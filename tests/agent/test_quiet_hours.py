import pytest

from idlecast.agent.quiet_hours import QuietHours
from idlecast.models.curve import lasting_chance
from idlecast.models.history import DAY, HOUR
from idlecast.models.plan_rows import plan_row
from idlecast.runtime.errors import InputError
from tests.support.machine import MONDAY, Machine, live, offline_agent
from tests.support.messages import sample_forecast


def test_a_range_past_midnight_belongs_to_the_day_it_starts_on():
    quiet = QuietHours(["Fri-Sun 22:00-7:00"])
    mornings = [quiet.covers(MONDAY + day * DAY + 6 * HOUR) for day in range(7)]
    assert mornings == [True, False, False, False, False, True, True]
    assert not quiet.covers(MONDAY + 7 * HOUR)


@pytest.mark.parametrize(
    "rule",
    ["9-17", "Mon 25:00-26:00", "9:00-09:00", "S 9:00-10:00", "", "Mon-Tue-Wed", "13pm-2pm", "Mon 9:00", "Funday"],
)
def test_a_wrong_rule_shows_a_right_one(rule):
    with pytest.raises(InputError, match="Mon-Fri 09:00-17:00"):
        QuietHours([rule])


def test_the_forecast_ends_where_quiet_hours_begin_on_the_local_clock():
    free = sample_forecast(mean_life_s=10 * HOUR, safe_s=DAY)
    cut = QuietHours(["09:00-17:00"]).limit(free, MONDAY + HOUR // 2, lambda _: 2 * HOUR)
    assert cut.survival.ends_in_s == cut.safe_s == 6.5 * HOUR
    assert cut.survival.chances == (*free.survival.chances[:7], 0, 0, 0)
    chances = lasting_chance(plan_row(cut), 0, [6 * HOUR, 7 * HOUR]).tolist()
    assert chances == [pytest.approx(0.5488, abs=1e-3), 0]
    assert cut.outlook[:15] == (*free.outlook[:6], 0.5, *[0] * 7, min(0.5, free.outlook[14]))
    assert cut.next_hour == free.next_hour


def test_the_agent_is_busy_in_quiet_hours_and_says_so_beforehand(tmp_path):
    machine = Machine()
    agent = offline_agent(tmp_path, machine, quiet_hours=("00:10-06:00",))
    live(agent, machine, 10)
    assert agent.forecast.survival.ends_in_s == 590 and agent.forecast.next_hour["auto"].p_available == 0
    live(agent, machine, 600)
    assert (agent.forecast.now.state, agent.forecast.next_hour["ps"].p_unavailable) == ("busy", 1)
