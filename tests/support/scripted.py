"""The real `idlecast` command with fake sensors: `python -m tests.support.scripted SCRIPT ARGUMENTS...`.

SCRIPT is a JSON file that the test may rewrite: `load` in percent, and `clock_error_s`. With `step_s`, each sample
instead moves a simulated clock on by that much, under a seeded load; that clock is kept in SCRIPT.time, so that it
goes on across restarts and the test can read it.
"""

import json
import os
import random
import sys
import time
from pathlib import Path

from msgspec.structs import replace

from idlecast.cli.main import main
from idlecast.runtime.footprint import import_libraries_lightly


def install(script_path):
    from idlecast.agent import agent
    from idlecast.agent.sample import ClockReading
    from idlecast.agent.sensors.clocks import Clocks
    from idlecast.agent.sensors.cpu import CpuSensor, CpuTimes
    from idlecast.agent.sensors.suite import Sensors

    time_path = script_path.with_suffix(".time")

    class ScriptedSensors(Sensors):
        def __init__(self, settings, quiet):
            self.script = json.loads(script_path.read_text())
            self.times, self.simulated_s = CpuTimes(), None
            if "step_s" in self.script:
                self.simulated_s = int(time_path.read_text())
                self.time_file = os.open(time_path, os.O_WRONLY)
            clocks, cpu = Clocks(), CpuSensor(lambda: {"cpu0": self.times})
            super().__init__(settings, quiet, clocks, cpu, presence=(), root=Path(os.devnull))
            self.clocks.now = self.now

        def now(self):
            if (seconds := self.simulated_s) is not None:
                return ClockReading(seconds, seconds - 1e9, seconds - 1e9, "boot")
            return replace(Clocks.now(self.clocks), is_virtual=False)  # a step of `clock_error_s` is no pause

        def read(self, paused=False):
            self.script = json.loads(script_path.read_text())
            load = self.script.get("load", 0)
            if self.simulated_s is not None:
                self.simulated_s += self.script["step_s"]
                os.pwrite(self.time_file, b"%d" % self.simulated_s, 0)
                load = random.Random(self.simulated_s // 90).choice((2, 3, 80))
            self.times = CpuTimes(self.times.user + load, free=self.times.free + 100 - load)
            error[0] = self.script.get("clock_error_s", 0)
            return super().read(paused)

    error = [json.loads(script_path.read_text()).get("clock_error_s", 0)]
    true_time = time.time
    time.time = lambda: true_time() + error[0]
    agent.Sensors = ScriptedSensors


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import_libraries_lightly()
    install(Path(sys.argv.pop(1)))
    main()
