"""What real hosts do to clocks and counters, as data for the tracker."""

from itertools import pairwise

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from idlecast.agent.sample import Sample
from idlecast.agent.storage.history_builder import extend_history
from idlecast.agent.timeline import LoadSlot, OffsetChange
from idlecast.agent.tracker import EARLIEST_PLAUSIBLE_S, Rewind, Tracker
from idlecast.models.history import DAY, HOUR, WEEK, History
from idlecast.models.hours import hours_from
from idlecast.models.idle_rule import IdleRule
from idlecast.protocol.messages import Hour, Spell
from tests.support.machine import MONDAY, Machine


def is_undone(record, rewind):
    if isinstance(record, Spell):
        return record.end > rewind.spells_from_s
    return isinstance(record, Hour) and record.start + HOUR > rewind.time_s


class Rig:
    def __init__(self, wall_s=MONDAY, boot_ids=True):
        self.machine, self.tracker, self.records, self.boot_ids = Machine(wall_s), Tracker(), [], boot_ids
        self.restart()

    def _now(self):
        return self.machine.now() if self.boot_ids else replace(self.machine.now(), boot_id=None)

    def restart(self):
        self.tracker = msgspec.json.decode(msgspec.json.encode(self.tracker), type=Tracker)
        self.records += self.tracker.start(self._now())

    def read(self, load=0, **more):
        self.records += self.tracker.observe(Sample(self._now(), load, **more), IdleRule())

    def live(self, seconds, load=0, **more):
        for _ in range(seconds // 10):
            self.machine.run(10)
            self.read(load, **more)

    def of(self, kind):
        return [record for record in self.standing() if isinstance(record, kind)]

    def standing(self):
        """The records that no rewind has taken back."""
        kept = []
        for record in self.records:
            if isinstance(record, Rewind):
                kept = [each for each in kept if not is_undone(each, record)]
            kept.append(record)
        return kept

    def spells(self):
        """States and lengths, the running spell's too."""
        timeline = self.tracker.timeline
        return [
            *((s.state, s.end - s.start) for s in self.of(Spell)),
            (timeline.state, timeline.cursor_s - timeline.since_s),
        ]


def test_busy_comes_at_once_and_idle_only_after_calm():
    rig = Rig()
    for seconds, load in [(60, 25), (10, 26), (60, 22), (10, 5), (10, 21), (60, 20)]:
        rig.live(seconds, load)
    assert rig.spells() == [("idle", 60), ("busy", 100), ("idle", 50)]


@pytest.mark.parametrize("busy_cause", ["battery", "keyboard", "quiet"])
def test_a_veto_makes_a_free_cpu_busy_and_is_the_reason(busy_cause):
    rig = Rig()
    rig.live(30, busy_cause=busy_cause)
    assert (rig.tracker.state, rig.tracker.reason) == ("busy", busy_cause)


def test_hourly_indicators_worked_by_hand():
    rig = Rig()
    rig.live(1200, 2)
    rig.live(590, 62)
    rig.live(1810 + HOUR, 2)
    mean_load = round((3010 * 2 + 590 * 62) / HOUR, 2)
    assert rig.of(Hour) == [
        Hour(MONDAY, 0, HOUR, 3000 / HOUR, 2, 1500, mean_load),
        Hour(MONDAY + HOUR, 0, HOUR, 1, 1, HOUR, 2),
    ]
    assert [slot.percent for slot in rig.of(LoadSlot)[3:7]] == [2, 62, 60, 2]


def test_a_nights_sleep_is_off_and_no_sample_is_stretched_over_it():
    rig = Rig()
    rig.live(600, 90)
    rig.machine.sleep(8 * HOUR)
    rig.read(90)
    rig.live(600, 90)
    assert rig.spells() == [("busy", 600), ("off", 8 * HOUR), ("busy", 600)]
    assert len(rig.of(LoadSlot)) == 4
    assert [hour.mean_load for hour in rig.of(Hour)] == [90] + [None] * 7


def test_a_stopped_agent_is_unknown_not_off():
    rig = Rig()
    rig.live(60)
    rig.machine.run(5 * HOUR)
    rig.restart()
    rig.live(60)
    assert rig.spells() == [("idle", 60), ("unknown", 5 * HOUR), ("idle", 60)]
    assert [hour.observed_s for hour in rig.of(Hour)] == [60]


def test_a_frozen_agent_is_unknown():
    rig = Rig()
    rig.live(60)
    rig.machine.run(600)
    rig.read(0)
    assert rig.spells() == [("idle", 60), ("unknown", 600)]


@pytest.mark.parametrize("boot_ids", [True, False])
@pytest.mark.parametrize(("late_s", "until_started"), [(30, "busy"), (2 * HOUR, "unknown")])
def test_a_shutdown_is_off_until_the_boot(boot_ids, late_s, until_started):
    rig = Rig(boot_ids=boot_ids)
    rig.live(60)
    rig.machine.reboot(off_s=9 * HOUR, uptime_s=late_s)
    rig.restart()
    rig.live(60)
    assert rig.spells() == [("idle", 60), ("off", 9 * HOUR), (until_started, late_s), ("idle", 60)]


@pytest.mark.parametrize(("boot_ids", "step_s"), [(True, HOUR), (False, 60)])
def test_a_boot_time_that_moves_with_the_clock_is_no_reboot(boot_ids, step_s):
    rig = Rig(boot_ids=boot_ids)
    rig.live(60)
    rig.machine.wall_s += step_s
    rig.restart()
    rig.live(60)
    assert "off" not in dict(rig.spells())


def test_a_dropped_sample_keeps_the_spell_but_blindness_is_unknown():
    rig = Rig()
    for seconds, load in [(60, 0), (10, None), (60, 0), (100, None)]:
        rig.live(seconds, load)
    assert rig.spells() == [("idle", 160), ("unknown", 70)]


def test_a_pause_is_not_observed():
    rig = Rig()
    rig.live(60)
    rig.live(600, 90, paused=True)
    rig.machine.reboot(off_s=HOUR)
    rig.restart()
    rig.live(60, paused=True)
    assert [state for state, _ in rig.spells()] == ["idle", "unknown"]


def test_a_boot_in_1970_is_held_then_anchored():
    rig = Rig(wall_s=30)
    rig.live(300)
    rig.live(100, 90)
    assert (rig.records, rig.tracker.state, rig.tracker.is_up_to_date) == ([], "busy", False)
    rig.machine.wall_s = MONDAY
    rig.live(10, 90)
    assert rig.of(Spell) == [Spell("idle", MONDAY - 400, MONDAY - 100)]


@pytest.mark.parametrize("boots_at", [30, MONDAY - WEEK, MONDAY + 100])
def test_a_board_with_no_clock_was_off_until_its_true_boot(boots_at):
    rig = Rig()
    rig.live(60)
    rig.machine.reboot(off_s=0)
    rig.machine.wall_s = boots_at
    rig.restart()
    rig.live(100)
    rig.machine.wall_s = MONDAY + 3 * DAY
    rig.live(100)
    assert rig.spells()[-1] == ("idle", 200)
    assert sum(seconds for state, seconds in rig.spells() if state == "off") == 3 * DAY - 190
    assert "unknown" not in dict(rig.spells())


def test_a_forward_step_moves_the_running_spell_and_adds_nothing_to_it():
    rig = Rig()
    rig.live(600, 90)
    rig.live(310)
    rig.machine.wall_s += 5 * HOUR
    rig.live(300)
    assert rig.spells() == [("busy", 610), ("unknown", 5 * HOUR), ("idle", 600)]


def test_a_paused_virtual_machine_was_off():
    rig = Rig()
    rig.machine.is_virtual = True
    rig.live(HOUR)
    rig.machine.wall_s += 8 * HOUR
    rig.live(610)
    assert rig.spells() == [("idle", HOUR), ("off", 8 * HOUR + 10), ("idle", 600)]


def test_an_unrecognised_hypervisor_is_given_away_by_the_second_step():
    rig = Rig()
    for _ in range(3):
        rig.live(HOUR)
        rig.machine.wall_s += 8 * HOUR
    rig.live(60)
    assert [state for state, _ in rig.spells() if state != "idle"] == ["unknown", "off", "off"]


@pytest.mark.parametrize(("lived_s", "step_s"), [(60, DAY), (HOUR, 30), (HOUR, 1000 * DAY)])
def test_a_virtual_machines_clock_may_also_just_be_set(lived_s, step_s):
    rig = Rig()
    rig.machine.is_virtual = True
    rig.live(lived_s)
    rig.machine.wall_s += step_s
    rig.live(60)
    assert "off" not in dict(rig.spells())


@pytest.mark.parametrize(("awake_s", "until_started"), [(40, "busy"), (HOUR, "unknown")])
def test_fast_startup_is_off_although_the_uptime_runs_on(awake_s, until_started):
    rig = Rig(boot_ids=False)
    rig.live(60)
    rig.machine.sleep(14 * HOUR)
    rig.machine.run(awake_s)
    rig.restart()
    rig.live(60)
    assert rig.spells() == [("idle", 60), ("off", 14 * HOUR), (until_started, awake_s), ("idle", 60)]


def test_sleep_at_some_time_during_a_long_stop_is_unknown():
    rig = Rig()
    rig.live(60)
    rig.machine.run(DAY)
    rig.machine.sleep(DAY)
    rig.restart()
    assert rig.spells() == [("idle", 60), ("unknown", 2 * DAY)]


def test_a_backward_step_never_records_a_time_twice():
    rig = Rig()
    rig.live(600)
    rig.machine.wall_s -= 300
    rig.live(200, 90)
    assert rig.spells() == [("idle", 600)] and rig.tracker.state == "busy"
    rig.live(200, 90)
    assert rig.spells() == [("idle", 600), ("busy", 100)]


def test_a_record_from_a_clock_years_ahead_does_not_block_for_years():
    rig = Rig(MONDAY + 1000 * DAY)
    rig.live(60)
    rig.machine.wall_s = MONDAY
    rig.live(7 * HOUR)
    assert rig.of(Rewind) == [Rewind(MONDAY, MONDAY)]
    assert rig.spells()[-1] == ("idle", 7 * HOUR)


def test_nor_does_it_on_a_host_that_is_never_up_for_long():
    rig = Rig(MONDAY + 365 * DAY)
    rig.live(60)
    rig.machine.wall_s = MONDAY
    for _ in range(2):
        rig.machine.reboot(off_s=DAY)
        rig.restart()
        rig.live(4 * HOUR)
    assert rig.spells()[-1] == ("idle", 4 * HOUR)


def test_a_boot_hours_ahead_is_laid_again_once_the_clock_is_set():
    rig = Rig()
    rig.live(600)
    rig.machine.reboot(off_s=8 * HOUR)
    rig.machine.wall_s += 8 * HOUR
    rig.restart()
    rig.live(60)
    rig.machine.wall_s -= 8 * HOUR
    rig.live(600)
    assert rig.spells() == [("idle", 600), ("off", 8 * HOUR), ("busy", 30), ("idle", 660)]
    assert len(rig.of(Hour)) == 8 and len(rig.of(Rewind)) == 1


def test_daylight_saving_changes_the_offset_and_no_length():
    rig = Rig()
    rig.live(HOUR)
    rig.machine.offset_s = HOUR
    rig.live(HOUR)
    assert rig.spells() == [("idle", 2 * HOUR)]
    assert [change.offset_s for change in rig.of(OffsetChange)] == [0, HOUR]
    assert [hour.utc_offset_s for hour in rig.of(Hour)] == [0, HOUR]


SECONDS = st.floats(0, 20) | st.floats(0, 2 * HOUR)
EVENTS = st.one_of(
    st.tuples(st.just("live"), st.integers(10, 1500), st.none() | st.floats(0, 100)),
    st.tuples(st.sampled_from(["run", "sleep", "reboot", "restart", "pause", "forward", "back"]), SECONDS),
    st.tuples(st.just("back"), st.just(MONDAY - 1e5)),
)


@given(st.lists(EVENTS, max_size=25), st.booleans())
def test_whatever_happens_spells_tile_time_and_hours_agree_with_them(events, is_virtual):
    rig = Rig(MONDAY + 0.5)
    machine = rig.machine
    machine.is_virtual = is_virtual
    for name, seconds, *load in events:
        if name == "live":
            rig.live(seconds, *load)
        elif name in ("forward", "back"):
            machine.wall_s += seconds if name == "forward" else -seconds
        else:
            {"sleep": machine.sleep, "reboot": machine.reboot}.get(name, machine.run)(seconds)
            rig.restart() if name in ("reboot", "restart") else rig.read(paused=name == "pause")

    spells, hours = rig.of(Spell), rig.of(Hour)
    assert all(first.end == second.start for first, second in pairwise(spells))
    assert all(spell.start >= EARLIEST_PLAUSIBLE_S for spell in spells)
    assert all(first.start < second.start for first, second in pairwise(hours))
    assert all(0 <= slot.percent <= 100 for slot in rig.of(LoadSlot))
    msgspec.json.decode(msgspec.json.encode(hours), type=list[Hour])  # within the protocol's limits
    history = extend_history(History.from_rows([], [], 0), rig.standing(), rig.tracker.timeline)
    derived = hours_from(history, np.array([hour.start for hour in hours], np.int64))
    assert [hour.observed_s for hour in hours] == derived.observed_s.tolist()
    assert [hour.idle_intervals for hour in hours] == derived.intervals.tolist()
    np.testing.assert_allclose([hour.idle_fraction * hour.observed_s for hour in hours], derived.fraction * HOUR)
