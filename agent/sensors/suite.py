"""All the sensors together. An optional one that fails or hangs costs its own answer and nothing else."""

import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import psutil

from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.sample import Moment, Reading, Veto
from idlecast.agent.sensors.clocks import Clocks
from idlecast.agent.sensors.container import measured_scope, usable_cores
from idlecast.agent.sensors.cpu import CpuSensor, GuestUse
from idlecast.agent.sensors.guests import GuestSensor
from idlecast.agent.sensors.keyboard import KeyboardSensor
from idlecast.agent.settings import AgentSettings

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
PATIENCE_S = 1.0


def _battery() -> Any:
    try:
        return psutil.sensors_battery()
    except (AttributeError, FileNotFoundError):  # this platform or machine has no power supplies to list
        return None


class Sensors:
    """The arguments after `quiet` are for tests."""

    def __init__(
        self,
        settings: AgentSettings,
        quiet: QuietHours,
        clocks: Clocks | None = None,
        cpu: CpuSensor | None = None,
        battery: Callable[[], Any] = _battery,
        keyboard: Callable[[], float | None] | None = None,
    ) -> None:
        self.clocks = clocks or Clocks()
        self.guests = GuestSensor(settings.guest_cgroups, settings.guest_users, settings.guest_processes)
        self.cores, self.scope = usable_cores(), measured_scope()
        self.problems: dict[str, str] = {}
        self._settings, self._quiet, self._cpu = settings, quiet, cpu or CpuSensor()
        self._battery, self._keyboard = battery, keyboard or KeyboardSensor().idle_s
        self._has_guests = bool(settings.guest_cgroups or settings.guest_users or settings.guest_processes)
        self._asking: dict[str, threading.Thread] = {}

    def refresh(self) -> None:
        """Takes up the things that seldom change."""
        self.clocks.follow_time_zone()
        self.cores = usable_cores()

    def read(self, paused: bool = False) -> Reading:
        guests = self._ask("guest work", self.guests.read) if self._has_guests else None
        moment = self.clocks.now()
        try:
            load_percent = self._cpu.owner_percent(guests or GuestUse())
            self._note("CPU", None)
        except (OSError, ValueError, psutil.Error) as error:
            load_percent = None
            self._note("CPU", f"failed ({error})")
        return Reading(moment, load_percent, self._veto(moment), paused)

    def _veto(self, moment: Moment) -> Veto | None:
        if self._quiet.covers(moment.wall_s + moment.utc_offset_s):
            return "quiet"
        battery = self._ask("battery", self._battery) if self._settings.busy_on_battery else None
        if battery is not None and battery.power_plugged is False:
            return "battery"
        if self._settings.keyboard_idle_s:
            idle_s = self._ask("keyboard", self._keyboard, "finds no terminal or input device that it may watch")
            if idle_s is not None and idle_s < self._settings.keyboard_idle_s:
                return "keyboard"
        return None

    def _ask(self, name: str, sensor: Callable[[], Answer], problem_if_none: str | None = None) -> Answer | None:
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
        thread.join(PATIENCE_S)
        if not answers:
            self._note(name, f"failed ({errors[0]})" if errors else "does not answer")
            return None
        self._note(name, problem_if_none if answers[0] is None else None)
        return answers[0]

    def _note(self, name: str, problem: str | None) -> None:
        if problem is None:
            self.problems.pop(name, None)
            return
        if name not in self.problems:
            log.warning("the %s sensor %s; going on without it", name, problem)
        self.problems[name] = f"the {name} sensor {problem}"
