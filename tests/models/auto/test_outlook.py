"""The default outlook."""

import numpy as np
import pytest

from idlecast.models.contract import OUTLOOK_HOURS
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.models.hours import hours_from
from tests.models.auto.support import forecast
from tests.models.hosts import START

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def test_the_outlook_beats_the_ten_day_average_and_last_week(office):
    origins_s = np.arange(START + 4 * WEEK, office.end_s - 2 * DAY, 7 * HOUR + 1)
    truth = hours_from(office, origins_s[:, None] + HOUR * np.arange(OUTLOOK_HOURS)).fraction
    auto, *baselines = (
        ((forecast(office, origins_s, "outlook", name)["outlook"] - truth) ** 2).mean(0)
        for name in ("auto", "ten-day", "last-week")
    )
    assert (auto < np.min(baselines, axis=0)).all()
