import time
from types import SimpleNamespace

from idlecast.cli.waiting_for_idle import expected_start
from idlecast.models.contract import START_HOURS
from idlecast.models.forecast import Now
from idlecast.models.history import HOUR
from idlecast.models.packing import chance_bytes
from tests.support.messages import sample_forecast, sample_plans

NOW_S = 1_800_000_000


def test_the_expected_start_follows_the_forecast():
    free_in_five_hours = chance_bytes([0] * 5 + [0.95] * (START_HOURS - 5)).tobytes()
    plans = sample_plans(100 * HOUR, idle_chances=free_in_five_hours)
    forecast = sample_forecast(issued_at=NOW_S, now=Now("busy", 0, 90, 4, None), survival=None, plans=plans)
    report = SimpleNamespace(forecast=forecast, state="busy")
    clock = time.strftime("%a %H:%M", time.localtime(NOW_S + 4.75 * HOUR))
    assert expected_start(report, NOW_S, None, 0) == f"expected to start about {clock}"
    assert expected_start(report, NOW_S, 4 * HOUR, 0.9) == f"expected to start about {clock}"
    assert "the best is 9" in expected_start(report, NOW_S, 4 * HOUR, 0.99)
