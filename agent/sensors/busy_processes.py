"""Whether one of the programs that the owner has named is running."""

from idlecast.agent.sensors.contract import PresenceSensor
from idlecast.agent.sensors.processes import ProcessPatterns


class BusyProcessSensor(PresenceSensor):
    name = "process"
    reason = "a program in busy_processes is running"
    _patterns = ProcessPatterns(())
    _matches: tuple[int, ...] = ()

    def is_enabled(self) -> bool:
        return bool(self.settings.busy_processes)

    def condition(self) -> str:
        return f"while {' or '.join(self.settings.busy_processes)} runs"

    def close(self) -> None:
        self._patterns = ProcessPatterns(())

    def is_busy(self) -> bool:
        table = self.context.processes
        candidates = {*table.just_read, *self._matches}
        if self._patterns.patterns != self.settings.busy_processes:
            self._patterns = ProcessPatterns(self.settings.busy_processes)
            candidates = set(table.processes)
        running = [process for pid in sorted(candidates) if (process := table.processes.get(pid))]
        named = [process.pid for process in running if self._patterns.match(process, table.reader)]
        # Read afresh, as a program that has ended stays in the table until its parent collects it.
        alive = [process for pid in named if (process := table.reader.read(pid)) and not process.has_ended]
        # A job under `idlecast run` would otherwise keep itself suspended for ever.
        alive = [process for process in alive if not process.is_sched_idle]
        self._matches = tuple(process.pid for process in alive)
        self.problem = table.visibility_problem()
        if alive:
            self.reason = f"{alive[0].name} is running"
        return bool(alive)
