"""Fake clocks and sensors: a machine whose time moves only when told to."""

import os
from pathlib import Path

from idlecast.agent.agent import Agent
from idlecast.agent.identity import new_identity
from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.refit import refit_store
from idlecast.agent.sample import ClockReading, Sample
from idlecast.agent.sensors.cpu import CpuSensor, CpuTimes
from idlecast.agent.sensors.suite import Sensors
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.store import AgentStore
from idlecast.agent.tracker import Tracker
from idlecast.models.history import BUSY, OFF
from idlecast.models.idle_rule import IdleRule
from idlecast.protocol.access import Access

MONDAY = 1_767_571_200  # 2026-01-05 00:00 UTC
NOWHERE = Path(os.devnull)  # a root under which the sensors find nothing


class Machine:
    def __init__(self, wall_s=MONDAY, offset_s=0, is_virtual=False):
        self.is_virtual = is_virtual
        self.wall_s, self.offset_s, self.boots = wall_s, offset_s, 0
        self.reboot(off_s=0, uptime_s=1000)

    def reboot(self, off_s, uptime_s=30):
        self.wall_s += off_s + uptime_s * bool(self.boots)
        self.uptime_s = self.awake_s = uptime_s
        self.boots += 1
        self.times = CpuTimes()

    def run(self, seconds, load=0):
        self.wall_s, self.uptime_s, self.awake_s = (
            self.wall_s + seconds,
            self.uptime_s + seconds,
            self.awake_s + seconds,
        )
        self.times = CpuTimes(self.times.user + seconds * load / 100, free=self.times.free + seconds * (1 - load / 100))

    def sleep(self, seconds):
        self.wall_s, self.uptime_s = self.wall_s + seconds, self.uptime_s + seconds

    def now(self):
        return ClockReading(
            self.wall_s, self.uptime_s, self.awake_s, f"boot-{self.boots}", self.offset_s, self.is_virtual
        )

    def offset_at(self, _):
        return self.offset_s

    def follow_time_zone(self):
        pass

    def sensors(self, settings, quiet=None):
        quiet = quiet or QuietHours(settings.quiet_hours)
        return Sensors(settings, quiet, self, CpuSensor(lambda: {"cpu0": self.times}), presence=(), root=NOWHERE)


def offline_agent(folder, machine, **settings):
    """An agent that the test drives by hand. Its connection is never started."""
    settings = AgentSettings(data_dir=folder, **settings)
    return Agent(settings, "host-1", Access("mqtt://127.0.0.1:1"), machine.sensors(settings))


def live(agent, machine, seconds, load=0, step_s=10):
    for _ in range(seconds // step_s):
        machine.run(step_s, load)
        agent.sample()


def refit_now(agent):
    """What the refit child does, on a connection of its own."""
    agent.storage.save()
    store = AgentStore(agent.settings.data_dir)
    assert refit_store(store, agent.resolved.forecaster) == []
    store.close()
    agent.storage.refresh()


def record_offline(folder, history):
    """Fills a data folder as an agent would that saw `history` with no broker to talk to. Returns its host id."""
    folder.mkdir(parents=True, exist_ok=True)
    machine, tracker, rule = Machine(history.born_s), Tracker(), IdleRule(calm_s=0)
    records = tracker.start(machine.now())
    for state, end_s in zip(history.states.tolist(), [*history.times_s[1:].tolist(), history.end_s], strict=True):
        while machine.wall_s < end_s:
            load = 60 + machine.wall_s % 31 if state == BUSY else machine.wall_s % 7
            machine.sleep(end_s - machine.wall_s) if state == OFF else machine.run(min(80, end_s - machine.wall_s))
            records += tracker.observe(Sample(machine.now(), load), rule)
    store = AgentStore(folder)
    store.commit(records, tracker)
    store.close()
    return new_identity(folder).host
