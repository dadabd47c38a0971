import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections import namedtuple
from types import SimpleNamespace

import psutil
import pytest

from idlecast.agent import sensors as package
from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.sensors import suite
from idlecast.agent.sensors.clocks import Clocks
from idlecast.agent.sensors.container import measured_scope, usable_cores
from idlecast.agent.sensors.cpu import CpuSensor, GuestUse
from idlecast.agent.sensors.guests import GuestSensor
from idlecast.agent.sensors.keyboard import KeyboardSensor
from idlecast.agent.settings import AgentSettings
from tests.support.shared import ROOT
from tests.support.waiting import wait_until

FIELDS = ["user", "nice", "system", "idle", "iowait", "steal", "guest", "guest_nice"]
Times = namedtuple("Times", FIELDS, defaults=[0] * len(FIELDS))
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's own counters")


def loads(*counters, guests=(0, 0)):
    sensor = CpuSensor(iter(counters).__next__, 2)
    return [sensor.owner_percent(GuestUse(*guests)) for _ in counters]


def write_files(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize(
    ("spent", "guests", "percent"),
    [
        (Times(nice=10, idle=10), (0, 0), 0),
        (Times(user=2, system=2, iowait=16), (0, 0), 20),
        (Times(steal=8, idle=12), (0, 0), 40),
        (Times(user=10, guest=10, nice=4, guest_nice=4, idle=6), (0, 0), 50),
        (Times(user=14, idle=6), (1, 0), 20),
        (Times(user=14, idle=6), (0, 1), 20),
        (Times(user=8, nice=10, idle=2), (0, 1), 40),
    ],
    ids=["niced", "iowait", "steal", "vm-counted-once", "guest", "guest-of-unknown-priority", "niced-guest-once"],
)
def test_owner_load(spent, guests, percent):
    assert loads(Times(), spent, guests=guests) == [None, pytest.approx(percent)]


@pytest.mark.parametrize("fallen", [Times(user=1, idle=200, steal=5), Times(user=50, idle=200, steal=1)])
def test_a_fallen_counter_drops_the_interval_and_is_the_new_baseline(fallen):
    after = fallen._replace(user=fallen.user + 3, idle=fallen.idle + 7)
    assert loads(Times(user=50, idle=100, steal=5), fallen, after) == [None, None, pytest.approx(30)]


def test_iowait_alone_may_fall():
    assert loads(Times(iowait=5), Times(user=1, idle=10, iowait=4))[1] == pytest.approx(10)


def test_a_boot_is_known_by_its_id_where_there_is_one(tmp_path):
    assert Clocks(tmp_path).now().boot_id is None
    write_files(tmp_path, {"sys/kernel/random/boot_id": "abc\n"})
    moment = Clocks(tmp_path).now()
    assert moment.boot_id == "abc" and moment.uptime_s > moment.awake_s - 1


@pytest.mark.parametrize(
    ("file", "before", "after", "use"),
    [
        ("jobs/cpu.stat", "usage_usec 5\n", "usage_usec 15000005\n", (0, 1.5)),
        ("jobs/cpu.stat", "usage_usec 0\nnice_usec 0\n", "usage_usec 15000000\nnice_usec 10000000\n", (0.5, 0)),
        ("cpuacct/jobs/cpuacct.usage", "0\n", "5000000000\n", (0, 0.5)),
        ("jobs/cpu.stat", "usage_usec 9000000\n", "usage_usec 5\n", (0, 0)),
    ],
)
def test_guest_cgroups(tmp_path, file, before, after, use):
    sensor = GuestSensor(["/jobs", "jobs/inner", "absent"], root=tmp_path, monotonic=iter([0, 10]).__next__)
    for text in (before, after):
        write_files(tmp_path / "sys/fs/cgroup", {file: text, file.replace("jobs", "jobs/inner"): text})
        measured = sensor.read()
    assert measured == pytest.approx(use)
    assert sensor.absent_cgroups() == ["absent"]


@linux_only
@pytest.mark.parametrize("by", ["name", "user"])
def test_guest_processes_and_their_children_are_measured(tmp_path, by):
    shell = shutil.copy(shutil.which("sh"), tmp_path / f"guest{os.getpid()}")
    chosen = {"names": [shell.name.upper()]} if by == "name" else {"users": [psutil.Process().username()]}
    sensor = GuestSensor(**chosen, monotonic=iter(range(2)).__next__)
    bystander = GuestSensor(names=["no-such-program"], monotonic=iter(range(2)).__next__)
    sensor.read(), bystander.read()
    # Reading /dev/zero is system time, which counts whatever priority the tests run at.
    with subprocess.Popen([shell, "-c", "cat /dev/zero >/dev/null; true"]) as parent:
        (child,) = wait_until(psutil.Process(parent.pid).children)
        try:
            wait_until(lambda: child.cpu_times().system > 0.2)
            assert sensor.read().plain_cores > 0.2
            assert bystander.read() == (0, 0)
        finally:
            child.kill()


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/cpu.max": "max 100000\n"}, 8),
        ({"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/cpu.max": "150000 100000\n"}, 1.5),
        ({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "1600000 100000\n"}, 8),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/docker/x\n0::/\n",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200000\n",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
            },
            2,
        ),
    ],
)
def test_cores_are_capped_by_quota_and_affinity(tmp_path, files, cores):
    write_files(tmp_path, files)
    assert usable_cores(tmp_path, affinity=8) == cores


def test_it_says_whose_load_is_measured(tmp_path):
    assert measured_scope(tmp_path) == "the whole machine"
    write_files(tmp_path, {".dockerenv": ""})
    assert "whole host, seen from a container" in measured_scope(tmp_path)
    write_files(tmp_path, {"proc/self/mounts": "lxcfs /proc/stat fuse.lxcfs rw 0 0\n"})
    assert measured_scope(tmp_path) == "this container only"


@linux_only
def test_keyboard_idleness_from_terminals_and_input_devices(tmp_path):
    sensor = KeyboardSensor(AgentSettings(data_dir=tmp_path), tmp_path)
    assert sensor.idle_s() is None
    write_files(tmp_path, {"pts/0": "", "input/by-path/other": ""})
    os.utime(tmp_path / "pts/0", (time.time() - 5000, 0))
    os.mkfifo(device := tmp_path / "input/by-path/usb-event-kbd")
    with os.fdopen(os.open(device, os.O_RDWR), "r+b", 0) as keys:
        assert sensor.idle_s() >= 5000
        keys.write(b"secret")
        assert sensor.idle_s() < 5000
        assert keys.read(6) == b"secret"  # left unread


def sensors(tmp_path, **settings):
    return suite.Sensors(AgentSettings(data_dir=tmp_path, **settings), QuietHours([]))


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(suite, "SENSOR_TIMEOUT_S", 60)
    monkeypatch.setattr(psutil, "sensors_battery", lambda: None)


@pytest.mark.parametrize(
    ("plugged", "wanted", "busy_cause"), [(False, True, "battery"), (False, False, None), (None, True, None)]
)
def test_battery(tmp_path, monkeypatch, patient, plugged, wanted, busy_cause):
    monkeypatch.setattr(psutil, "sensors_battery", lambda: SimpleNamespace(power_plugged=plugged))
    assert sensors(tmp_path, busy_on_battery=wanted).read().busy_cause == busy_cause


def test_keyboard_use_counts_only_when_asked_for(tmp_path, monkeypatch, patient):
    monkeypatch.setattr(KeyboardSensor, "idle_s", lambda _: 30)
    causes = [sensors(tmp_path, keyboard_idle_s=limit).read().busy_cause for limit in (0, 10, 60)]
    assert causes == [None, None, "keyboard"]


def test_a_sensor_that_raises_or_hangs_does_not_stop_sampling(tmp_path, monkeypatch):
    release, calls = threading.Event(), []
    monkeypatch.setattr(psutil, "sensors_battery", lambda: 1 / 0)
    monkeypatch.setattr(KeyboardSensor, "idle_s", lambda _: calls.append(1) or release.wait())
    both = sensors(tmp_path, keyboard_idle_s=60)
    wait_until(lambda: both.read().load_percent is not None and "failed" in both.problems["battery"])
    assert "does not answer" in both.problems["keyboard"] and calls == [1]
    release.set()
    wait_until(lambda: both.read().busy_cause == "keyboard")
    assert "keyboard" not in both.problems


def test_a_sensor_is_added_by_writing_one_file(tmp_path, monkeypatch, patient):
    example = re.search(r"```python\n(from idlecast.agent.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)[1]
    flag = tmp_path / "flag"
    (tmp_path / "flag_file.py").write_text(example.replace("/run/do-not-disturb", str(flag)))
    monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
    with_it = sensors(tmp_path)
    assert with_it.read().busy_cause is None
    flag.touch()
    assert with_it.read().busy_cause == "flag file"
