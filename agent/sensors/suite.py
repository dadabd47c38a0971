"""All the sensors together. An optional one that fails or hangs costs its own answer and nothing else."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import psutil

from idlecast.agent.policies import RuleSettings
from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.sample import Sample
from idlecast.agent.sensors.clocks import Clocks
from idlecast.agent.sensors.container import measured_scope, usable_cores
from idlecast.agent.sensors.contract import NoData, PresenceSensor, SensorContext, presence_sensors
from idlecast.agent.sensors.cpu import CpuSensor, CpuShares, GuestUse, read_cpu_times
from idlecast.agent.sensors.guests import GuestSensor
from idlecast.agent.sensors.hardware import HardwareSensor
from idlecast.agent.sensors.processes import ProcessTable
from idlecast.agent.sensors.runner import SensorRunner
from idlecast.agent.settings import AgentSettings

log = logging.getLogger(__name__)

GUEST_WORK = "guest work"


def _awake_s(clocks: Clocks) -> float:
    return clocks.now().awake_s


def _guest_settings(settings: RuleSettings) -> object:
    return settings.detect_guests, settings.guest_cgroups, settings.guest_users, settings.guest_processes


class Sensors:
    """The arguments after `quiet` are for tests."""

    def __init__(
        self,
        settings: AgentSettings,
        quiet: QuietHours,
        clocks: Clocks | None = None,
        cpu: CpuSensor | None = None,
        presence: Sequence[type[PresenceSensor]] | None = None,
        root: Path = Path("/"),
    ) -> None:
        self.clocks = clocks or Clocks(root)
        self.cores = usable_cores(root)
        self.scope = measured_scope(root)
        self.hardware = HardwareSensor(root)
        self.problems: dict[str, str] = {}
        self.shares: CpuShares | None = None
        self.cpu_count = psutil.cpu_count() or 1
        self._settings = RuleSettings.of(settings)
        self._quiet = quiet
        self._cpu = cpu or CpuSensor(partial(read_cpu_times, root))
        self._runner = SensorRunner()
        awake_s = partial(_awake_s, self.clocks)
        table = ProcessTable(root)
        self._context = SensorContext(root, awake_s, table, GuestSensor(self._settings, table, root, awake_s))
        kinds = presence_sensors() if presence is None else presence
        self._all_presence = [kind(self._settings, self._context) for kind in kinds]
        self.presence = [sensor for sensor in self._all_presence if sensor.is_enabled()]

    @property
    def guests(self) -> GuestSensor:
        return self._context.guests

    def reconfigure(self, settings: AgentSettings, quiet: QuietHours) -> None:
        """The sensors keep what they know, such as the time of the last input and the counters' baseline."""
        before = self._settings
        self._settings = RuleSettings.of(settings)
        self._quiet = quiet
        for sensor in self._all_presence:
            sensor.settings = self._settings
        turned_off = [sensor for sensor in self.presence if not sensor.is_enabled()]
        self.presence = [sensor for sensor in self._all_presence if sensor.is_enabled()]
        self._runner.ask({sensor.name: sensor.close for sensor in turned_off})
        for sensor in turned_off:
            self._note(sensor.name, None)
        if _guest_settings(before) != _guest_settings(self._settings):
            context = self._context
            context.guests = GuestSensor(self._settings, context.processes, context.root, context.awake_s)
            self._ask_sensors()  # for its baseline; all of them, as it refreshes the process table

    def close(self) -> None:
        self._runner.ask({sensor.name: sensor.close for sensor in self.presence})

    def refresh(self) -> None:
        """Takes up the things that seldom change."""
        self.clocks.follow_time_zone()
        self.cores = usable_cores(self._context.root)

    def wants_sample(self) -> bool:
        return any(sensor.wants_sample() for sensor in self.presence if sensor.name not in self._runner.running)

    def read(self, paused: bool = False) -> Sample:
        answers = self._ask_sensors()
        guests = answers[GUEST_WORK]
        moment = self.clocks.now()
        self._read_cpu(guests if isinstance(guests, GuestUse) else GuestUse())
        causes = [sensor.name for sensor in self.presence if answers[sensor.name]]
        if self._quiet.covers(moment.wall_s + moment.utc_offset_s):
            causes.insert(0, "quiet")
        load_percent = self.shares.owner_percent if self.shares else None
        return Sample(moment, load_percent, causes[0] if causes else None, paused, self.cpu_count)

    def _read_cpu(self, guests: GuestUse) -> None:
        try:
            self.shares = self._cpu.shares(guests, count_niced=self._settings.count_niced_work)
            self._note("CPU", None)
        except (OSError, ValueError, psutil.Error) as error:
            self.shares = None
            self._note("CPU", f"failed ({error})")
        if self.shares and self.shares.cpu_count != self.cpu_count:
            self.cpu_count = self.shares.cpu_count
            self.cores = usable_cores(self._context.root)

    def _ask_sensors(self) -> dict[str, object]:
        """By name. The answer of a sensor that failed is None."""
        questions: dict[str, Callable[[], object]] = {GUEST_WORK: self.guests.read}
        questions |= {sensor.name: sensor.is_busy for sensor in self.presence}
        answers = self._runner.ask(questions)
        problems = {GUEST_WORK: self.guests.problem} | {sensor.name: sensor.problem for sensor in self.presence}
        for name, problem in problems.items():
            answer = answers[name]
            if isinstance(answer, Exception):
                answers[name] = None
                problem = _failure_words(answer)
            self._note(name, problem)
        return answers

    def _note(self, name: str, problem: str | None) -> None:
        if problem is None:
            self.problems.pop(name, None)
            return
        if name not in self.problems:
            log.warning("the %s sensor %s", name, problem)
        self.problems[name] = f"the {name} sensor {problem}"


def _failure_words(error: Exception) -> str:
    if isinstance(error, NoData):
        return str(error)
    failure = "does not answer" if isinstance(error, TimeoutError) else f"failed ({error})"
    return f"{failure}; the agent goes on without it"
