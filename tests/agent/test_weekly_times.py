import pytest

from idlecast.agent.weekly_times import minutes_of_week, split_rules
from idlecast.runtime.errors import InputError

WEEKDAYS, WEEKEND = range(5), (5, 6)


@pytest.mark.parametrize(
    ("rule", "days", "hours"),
    [
        ("Sat,Sun 10:00-18:00", WEEKEND, range(10, 18)),
        ("Sat-Sun", WEEKEND, range(24)),
        ("Monday-Friday 9:00-17:00", WEEKDAYS, range(9, 17)),
        ("Mon \N{EN DASH} Fri, 9am to 5pm", WEEKDAYS, range(9, 17)),
        ("weekdays 09:00-12:00, 13:00-17:00", WEEKDAYS, (9, 10, 11, 13, 14, 15, 16)),
        ("Saturdays and Sundays", WEEKEND, range(24)),
        ("weekends 12am-12pm", WEEKEND, range(12)),
        ("Sun-Tues, Thurs 20:00-24:00", (6, 0, 1, 3), range(20, 24)),
        ("1:00-2:00", range(7), [1]),
    ],
)
def test_what_people_type(rule, days, hours):
    expected = {(day * 24 + hour) * 60 + minute for day in days for hour in hours for minute in range(60)}
    assert set(minutes_of_week(rule)) == expected


def test_one_string_may_hold_several_rules():
    assert split_rules("Mon-Fri 09:00-17:00,22:00-07:00") == ["Mon-Fri 09:00-17:00", "22:00-07:00"]
    assert split_rules("Sat,Sun 10am-6pm, Mon; Tue") == ["Sat,Sun 10am-6pm", "Mon", "Tue"]
    with pytest.raises(InputError, match="two ways"):
        split_rules("Sat-Sun, 22:00-07:00")
