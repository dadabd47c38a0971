from contextlib import closing
from itertools import permutations
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from idlecast.agent.storage.importing import import_history
from idlecast.agent.storage.store import AgentStore
from idlecast.collector.traces.zones import zone_clock
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, History

SPRING_CHANGE_S = 1_743_296_400  # 2025-03-30 01:00 UTC


def trace(first_day, days, zone="Europe/Paris"):
    times_s = SPRING_CHANGE_S + first_day * DAY + np.arange(0, days * DAY, 6 * HOUR)
    states = np.resize([IDLE, BUSY], len(times_s))
    return History.from_rows(times_s, states, int(times_s[-1]) + 6 * HOUR, zone_clock(ZoneInfo(zone), times_s))


def imported(folder, traces):
    with closing(AgentStore(folder)) as store:
        for history in traces:
            import_history(store, history, 1000)
        return store.history()


@pytest.mark.parametrize(
    "spans", [[(40, 1), (41, 1), (42, 1)], [(-3, 2), (-2, 4), (1, 3)], [(-400, 2), (-1, 2), (209, 3)]], ids=str
)
def test_offsets_are_right_after_imports_in_any_order(tmp_path, spans):
    for number, traces in enumerate(permutations(trace(*span) for span in spans)):
        (folder := tmp_path / str(number)).mkdir()
        whole = imported(folder, traces)
        for part in traces:
            assert whole.state_at(part.times_s).tolist() == part.states.tolist()
            assert whole.clock.offset_at(part.times_s).tolist() == part.clock.offset_at(part.times_s).tolist()


def test_each_time_keeps_the_zone_of_the_import_that_gave_its_state(tmp_path):
    whole = imported(tmp_path, [trace(10, 1), trace(14, 1), trace(9, 7, "Asia/Tokyo")])
    noons_s = SPRING_CHANGE_S + np.arange(9, 16) * DAY + 12 * HOUR
    assert (whole.clock.offset_at(noons_s) // HOUR).tolist() == [9, 2, 9, 9, 9, 2, 9]
