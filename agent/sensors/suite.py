"""All the sensors together. An optional one that fails or hangs costs its own answer and nothing else."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import psutil

from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.sample import ClockReading, Sample
from idlecast.agent.sensors.clocks import Clocks
from idlecast.agent.sensors.container import measured_scope, usable_cores
from idlecast.agent.sensors.contract import NoData, PresenceSensor, presence_sensors
from idlecast.agent.sensors.cpu import CpuSensor, GuestUse
from idlecast.agent.sensors.guests import GuestSensor
from idlecast.agent.settings import AgentSettings

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
SENSOR_TIMEOUT_S = 1.0


class Sensors:
    """The arguments after `quiet` are for tests."""

    def __init__(
        self,
        settings: AgentSettings,
        quiet: QuietHours,
        clocks: Clocks | None = None,
        cpu: CpuSensor | None = None,
        presence: Sequence[PresenceSensor] | None = None,
    ) -> None:
        self.clocks = clocks or Clocks()
        self.guests = GuestSensor(settings.guest_cgroups, settings.guest_users, settings.guest_processes)
        self.cores = usable_cores()
        self.scope = measured_scope()
        self.problems: dict[str, str] = {}
        self._quiet = quiet
        self._cpu = cpu or CpuSensor()
        if presence is None:
            presence = [kind(settings) for kind in presence_sensors()]
        self.presence = [sensor for sensor in presence if sensor.is_enabled()]
        self._has_guests = bool(settings.guest_cgroups or settings.guest_users or settings.guest_processes)
        self._asking: dict[str, threading.Thread] = {}

    def refresh(self) -> None:
        """Takes up the things that seldom change."""
        self.clocks.follow_time_zone()
        self.cores = usable_cores()

    def read(self, paused: bool = False) -> Sample:
        guests = self._ask("guest work", self.guests.read) if self._has_guests else None
        moment = self.clocks.now()
        try:
            load_percent = self._cpu.owner_percent(guests or GuestUse())
            self._note("CPU", None)
        except (OSError, ValueError, psutil.Error) as error:
            load_percent = None
            self._note("CPU", f"failed ({error})")
        return Sample(moment, load_percent, self._busy_cause(moment), paused)

    def _busy_cause(self, moment: ClockReading) -> str | None:
        if self._quiet.covers(moment.wall_s + moment.utc_offset_s):
            return "quiet"
        return next((sensor.name for sensor in self.presence if self._ask(sensor.name, sensor.is_busy)), None)

    def _ask(self, name: str, sensor: Callable[[], Answer]) -> Answer | None:
        if name in self._asking and self._asking[name].is_alive():
            return None
        answers: list[Answer] = []
        errors: list[Exception] = []

        def ask() -> None:
            try:
                answers.append(sensor())
            except Exception as error:
                errors.append(error)

        thread = self._asking[name] = threading.Thread(target=ask, daemon=True)
        thread.start()
        thread.join(SENSOR_TIMEOUT_S)
        if answers:
            self._note(name, None)
            return answers[0]
        if not errors:
            self._note(name, "does not answer")
        else:
            self._note(name, str(errors[0]) if isinstance(errors[0], NoData) else f"failed ({errors[0]})")
        return None

    def _note(self, name: str, problem: str | None) -> None:
        if problem is None:
            self.problems.pop(name, None)
            return
        if name not in self.problems:
            log.warning("the %s sensor %s; going on without it", name, problem)
        self.problems[name] = f"the {name} sensor {problem}"
