"""A synthetic Linux machine: `/proc`, `/sys`, `/dev` and `/run` as files, for the real sensors to read."""

import os
import shutil
import struct
import sys
from collections import Counter

import pytest

from idlecast.agent.agent import Agent
from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.report import read_report
from idlecast.agent.sensors.linux.procfs import TICKS_PER_S
from idlecast.agent.sensors.suite import Sensors
from idlecast.agent.settings import AgentSettings
from idlecast.protocol.access import Access
from tests.support.machine import Machine

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's own files")

CPU_COLUMNS = ("user", "nice", "system", "idle", "iowait", "irq", "softirq", "steal", "guest", "guest_nice")
KEYBOARD = (1, 28, 30, 57)
MOUSE = (0x110, 0x111)
GAMEPAD = (0x130, 0x131)
POWER_BUTTON = (116,)


def write_files(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))


def bitmap(bits):
    width = 8 * struct.calcsize("l")
    value = sum(1 << bit for bit in bits)
    return " ".join(
        f"{value >> shift & (2**width - 1):x}" for shift in range(value.bit_length() // width * width, -1, -width)
    )


def stat_line(pid, name, parent=1, user_s=0, system_s=0, reaped_s=(0, 0), nice=0, threads=1, policy=0, state="S"):
    """Fields are numbered as in proc(5)."""
    ticks = [round(seconds * TICKS_PER_S) for seconds in (user_s, system_s, *reaped_s)]
    fields = {3: state, 4: parent, **dict(enumerate(ticks, 14)), 19: nice, 20: threads, 22: pid, 41: policy}
    return f"{pid} ({name[:15]}) " + " ".join(str(fields.get(number, 0)) for number in range(3, 53))


class LinuxTree:
    def __init__(self, folder, cpus=4):
        self.root = folder / "root"
        self.data_dir = folder
        self.machine = Machine()
        self.cpus = {number: Counter() for number in range(cpus)}
        self.online = set(self.cpus)
        self._pipes = {}
        self.process(1, "systemd", parent=0)
        self.write({"run/systemd/seats/seat0": "IS_SEAT0=1\n"})
        self.spend(0)

    def write(self, files):
        write_files(self.root, files)

    def spend(self, seconds, **cores):
        """Time passes, with so many cores in each column of `/proc/stat`. The rest is idle."""
        self.machine.run(seconds)
        cores["idle"] = len(self.online) - sum(used for name, used in cores.items() if not name.startswith("guest"))
        for number in self.online:
            self.cpus[number].update({name: used * seconds / len(self.online) for name, used in cores.items()})
        # Like the kernel's, the total leaves out the idle time of a CPU that is offline.
        total = Counter()
        for number, times in self.cpus.items():
            total.update(times if number in self.online else {**times, "idle": 0})
        rows = {"cpu ": total} | {f"cpu{number}": self.cpus[number] for number in sorted(self.online)}
        lines = [
            " ".join([name, *(str(round(row[c] * TICKS_PER_S)) for c in CPU_COLUMNS)]) for name, row in rows.items()
        ]
        self.write({"proc/stat": "\n".join([*lines, "intr 0\n"])})

    def process(self, pid, name, command=None, uid=1000, cgroup="0::/user.slice", **stat):
        files = {
            "stat": stat_line(pid, name, **stat),
            "cmdline": "\0".join(command or [name]) + "\0",
            "status": f"Name:\t{name}\nUid:\t{uid}\t{uid}\t{uid}\t{uid}\n",
            "cgroup": cgroup + "\n",
        }
        write_files(self.root / f"proc/{pid}", files)

    def remove(self, path):
        shutil.rmtree(self.root / path)

    def cgroup(self, path, user_s=0, system_s=0, niced_s=None):
        stat = {"usage": user_s + system_s, "user": user_s, "system": system_s, "nice": niced_s}
        lines = [f"{name}_usec {round(seconds * 1e6)}\n" for name, seconds in stat.items() if seconds is not None]
        self.write({f"sys/fs/cgroup/{path}/cpu.stat": "".join(lines)})

    def plug_in(self, name, keys, properties=(), may_open=True):
        """A pipe stands for the device, and what is written to the returned file for its events."""
        device = f"sys/class/input/{name}/device"
        self.write({f"{device}/capabilities/key": bitmap(keys), f"{device}/properties": bitmap(properties)})
        if not may_open:
            return None
        (self.root / "dev/input").mkdir(parents=True, exist_ok=True)
        os.mkfifo(self.root / "dev/input" / name)
        self._pipes[name] = os.fdopen(os.open(self.root / "dev/input" / name, os.O_RDWR | os.O_NONBLOCK), "r+b", 0)
        return self._pipes[name]

    def unplug(self, name):
        self._pipes.pop(name).close()
        (self.root / "dev/input" / name).unlink()
        self.remove(f"sys/class/input/{name}")

    def session(self, name, **fields):
        fields = {"CLASS": "user", "STATE": "active", "REMOTE": 0, "TYPE": "wayland"} | fields
        lines = ["# This is private data. Do not parse.", *(f"{key}={value}" for key, value in fields.items())]
        self.write({f"run/systemd/sessions/{name}": "\n".join(lines)})

    def settings(self, **settings):
        return AgentSettings(data_dir=self.data_dir, **settings)

    def start(self, **settings):
        """The real agent on this machine. Its connection is never started."""
        chosen = self.settings(**settings)
        self.sensors = Sensors(chosen, QuietHours(chosen.quiet_hours), self.machine, root=self.root)
        self.agent = Agent(chosen, "host-1", Access("mqtt://127.0.0.1:1"), self.sensors)
        return self.agent

    def live(self, seconds=10, each_sample=lambda: None, **cores):
        """The state after that long."""
        for _ in range(seconds // 10):
            self.spend(10, **cores)
            each_sample()
            self.agent.sample()
        return self.agent.storage.tracker.state

    def shares(self, **cores):
        """The owner's, guests' and niced percentages in the next sample."""
        self.live(**cores)
        return pytest.approx(self.sensors.shares[:3], abs=0.2)

    @property
    def report(self):
        return read_report(self.data_dir, 0)
