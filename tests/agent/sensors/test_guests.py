"""Guest work on four CPUs, where one core is 25%."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from idlecast.agent.policies import RuleSettings
from idlecast.agent.sensors.guests import GuestSensor
from idlecast.agent.sensors.processes import ProcessTable
from idlecast.agent.settings import AgentSettings
from tests.support.linux_tree import linux_only, stat_line
from tests.support.waiting import wait_until

SCHED_IDLE = 5
BOINC = "system.slice/boinc-client.service"
SERVICES = [
    BOINC,
    "system.slice/condor.service",
    "system.slice/htcondor",
    "system.slice/slurmstepd.scope",
    "system.slice/node1_slurmstepd.scope",
    "system.slice/fah-client.service",
    "system.slice/FAHClient.service",
]


@pytest.mark.parametrize("path", SERVICES)
def test_the_usual_services_are_guests_as_they_come_restart_and_go(tree, path):
    tree.start(policy="lab")
    tree.live()
    tree.cgroup(path, user_s=20, niced_s=0)
    assert tree.shares(user=3) == (25, 50, 0)
    tree.cgroup(path, user_s=10, niced_s=0)
    assert tree.shares(user=1) == (0, 25, 0)
    tree.remove(f"sys/fs/cgroup/{path}")
    assert tree.shares(user=1) == (25, 0, 0)
    assert tree.report.problems == ()


def test_the_released_rule_detects_no_service(tree):
    tree.start()
    tree.cgroup(BOINC, user_s=20, niced_s=0)
    assert tree.shares(user=2) == (50, 0, 0)


@pytest.mark.parametrize("niced_s", [20, None], ids=["new kernel", "old kernel"])
@pytest.mark.parametrize("count_niced_work", [False, True])
def test_niced_boinc_is_taken_off_once_with_its_kernel_time(tree, niced_s, count_niced_work):
    tree.cgroup(BOINC)
    tree.process(50, "boinc", cgroup=f"0::/{BOINC}")
    declared = {
        "guest_cgroups": ("/sys/fs/cgroup/system.slice/boinc*", f"{BOINC}/inner"),
        "guest_processes": ("boinc",),
    }
    tree.start(policy="desktop", count_niced_work=count_niced_work, **declared)
    for path in (BOINC, f"{BOINC}/inner"):
        tree.cgroup(path, user_s=20, system_s=5, niced_s=niced_s)
    tree.process(50, "boinc", cgroup=f"0::/{BOINC}", user_s=20, system_s=5, nice=10)
    assert tree.shares(user=1, nice=2, system=0.5) == (25, 62.5, 0)
    assert tree.report.guest_percent == 62.5


@pytest.mark.parametrize("declared", [(), ("slurm",)])
@pytest.mark.parametrize("hybrid", [False, True])
def test_slurm_under_cgroup_v1_counts_once(tree, hybrid, declared):
    def run_for(seconds):
        tree.write({"sys/fs/cgroup/cpuacct/slurm/cpuacct.usage": seconds * 10**9})
        membership = "4:cpu,cpuacct:/slurm/uid_7/job_1\n0::/system.slice/slurmd.service"
        tree.process(50, "slurmstepd", cgroup=membership, user_s=seconds)
        if hybrid:
            tree.cgroup("unified/system.slice/slurmd.service", user_s=seconds, niced_s=0)

    run_for(100)
    tree.start(policy="lab", guest_cgroups=declared)
    run_for(110)
    assert tree.shares(user=2) == (25, 25, 0)


def test_a_service_that_was_started_by_hand_is_known_by_its_processes(tree):
    tree.process(50, "condor_starter")
    tree.start(policy="lab")
    tree.process(51, "simulate", parent=50, user_s=10)
    assert tree.shares(user=2) == (25, 25, 0)
    tree.remove("proc/50")
    tree.process(51, "simulate", parent=1, user_s=20)
    assert tree.shares(user=2) == (25, 25, 0)


@pytest.mark.parametrize(("nice", "cores"), [(0, {"user": 2}), (19, {"user": 1, "nice": 1})])
def test_sched_idle_is_taken_off_once_under_the_released_rule(tree, nice, cores):
    tree.start()
    tree.process(50, "job", policy=SCHED_IDLE, nice=nice, user_s=10, system_s=10)
    assert tree.shares(system=1, **cores) == (25, 50, 0)


def test_a_job_that_was_first_seen_before_it_lowered_its_priority_loses_no_sample(tree):
    tree.start()
    tree.process(50, "job")
    tree.live()
    tree.process(50, "job", policy=SCHED_IDLE, system_s=10)
    assert tree.shares(system=1) == (0, 25, 0)


def test_a_guest_whose_workers_alone_are_niced_is_taken_off_once(tree):
    def run_for(seconds):
        tree.process(50, "worker", user_s=2 * seconds, threads=3)
        tree.write({"proc/50/task/50/stat": stat_line(50, "worker")})
        tree.write({f"proc/50/task/{tid}/stat": stat_line(tid, "worker", user_s=seconds, nice=19) for tid in (51, 52)})

    run_for(0)
    tree.start(guest_processes=("work*",))
    run_for(10)
    assert tree.shares(user=1.5, nice=2) == (37.5, 50, 0)


def test_children_that_end_are_counted_and_only_once(tree):
    tree.process(50, "make", policy=SCHED_IDLE)
    tree.start()
    tree.process(50, "make", policy=SCHED_IDLE, reaped_s=(0, 10))  # never seen
    tree.process(51, "sh", parent=50, policy=SCHED_IDLE)
    tree.process(52, "cc", parent=51, policy=SCHED_IDLE, system_s=10)
    assert tree.shares(system=3) == (25, 50, 0)
    tree.remove("proc/51")
    tree.remove("proc/52")
    tree.process(50, "make", policy=SCHED_IDLE, reaped_s=(0, 30))
    assert tree.shares(system=2) == (25, 25, 0)


def test_an_ended_child_that_was_no_guest_does_not_hide_the_owner(tree):
    tree.process(50, "launcher", policy=SCHED_IDLE)
    tree.process(51, "game", parent=50, user_s=1000)
    tree.start()
    tree.remove("proc/51")
    tree.process(50, "launcher", policy=SCHED_IDLE, reaped_s=(1000, 0))
    assert tree.shares(user=2) == (50, 0, 0)


def test_a_newly_declared_guests_past_is_not_taken_off(tree):
    for pid in range(50, 90):
        tree.process(pid, "worker")
    agent = tree.start()
    tree.live(100)
    for pid in range(50, 90):
        tree.process(pid, "worker", user_s=500)
    tree.cgroup("jobs", user_s=500)
    agent.reconfigure(tree.settings(guest_processes=("worker",), guest_cgroups=("jobs",)))
    tree.process(50, "worker", user_s=510)
    assert tree.shares(user=2) == (25, 25, 0)


def test_users_take_globs_and_one_who_does_not_exist_is_reported(tree):
    tree.start(guest_users=("ro?t", "no-such-user"), guest_cgroups=("absent",))
    tree.process(1, "systemd", parent=0)
    tree.process(50, "job", uid=0, user_s=10)
    assert tree.shares(user=2) == (25, 25, 0)
    assert tree.report.problems == ("the guest work sensor finds no user 'no-such-user'; check guest_users",)
    assert tree.sensors.guests.absent_cgroups() == ["absent"]


class OwnProcesses(ProcessTable):
    """The real `/proc`, less what other tests are running."""

    def __init__(self):
        super().__init__(Path("/"))
        self.reader.pids = lambda: {child.pid for child in psutil.Process().children(recursive=True)}


def real_sensor(**settings):
    rule = RuleSettings.of(AgentSettings(data_dir=Path(), **settings))
    sensor = GuestSensor(rule, OwnProcesses(), Path("/"), iter(range(9)).__next__)  # so that cores are seconds
    sensor.read()
    return sensor


@linux_only
@pytest.mark.parametrize("by", ["name", "path", "user", "SCHED_IDLE"])
def test_real_guest_processes_and_their_children_are_measured(tmp_path, by):
    shell = shutil.copy(shutil.which("sh"), tmp_path / "a-guest-with-a-long-name")
    chosen = {
        "name": {"guest_processes": (shell.name.upper(),)},
        "path": {"guest_processes": (f"{tmp_path}/*",)},
        "user": {"guest_users": (psutil.Process().username(),)},
        "SCHED_IDLE": {},
    }
    sensor, bystander = real_sensor(**chosen[by]), real_sensor(guest_processes=("no-such-program",))
    with subprocess.Popen([shell, "-c", "read go; cat /dev/zero >/dev/null; true"], stdin=subprocess.PIPE) as parent:
        if by == "SCHED_IDLE":
            os.sched_setscheduler(parent.pid, os.SCHED_IDLE, os.sched_param(0))
        parent.stdin.close()
        (child,) = wait_until(psutil.Process(parent.pid).children)
        try:
            wait_until(lambda: child.cpu_times().system > 0.02)  # which counts whatever priority the tests run at
            assert sensor.read().plain_cores > 0.02
            assert by == "SCHED_IDLE" or bystander.read() == (0, 0)
        finally:
            child.kill()


@linux_only
def test_the_kernel_time_of_a_real_jobs_short_lived_children_is_measured():
    sensor = real_sensor()
    script = "read go; while :; do head -c 50M /dev/zero >/dev/null; done"
    with psutil.Popen(["sh", "-c", script], stdin=subprocess.PIPE) as job:
        try:
            sensor.read()
            os.sched_setscheduler(job.pid, os.SCHED_IDLE, os.sched_param(0))
            job.stdin.close()
            wait_until(lambda: job.cpu_times().children_system > 0.01)
            assert sensor.read().plain_cores > 0.01
        finally:
            job.kill()


NICED_WORKER = """
import os, threading
def work():
    os.nice(1)  # on Linux, for this thread alone
    while True: pass
threading.Thread(target=work).start()
"""


@linux_only
def test_a_real_niced_worker_thread_is_known_to_be_niced(tmp_path):
    (program := tmp_path / "niced-worker").symlink_to(sys.executable)
    sensor = real_sensor(guest_processes=(program.name,))
    worker = psutil.Popen([program, "-S", "-c", NICED_WORKER])
    try:
        wait_until(lambda: worker.cpu_times().user > 0.3)
        use = sensor.read()
    finally:
        worker.kill()
        worker.wait()
    assert use.maybe_niced_cores > 0.2 > use.plain_cores
