"""`--suspend`, and the death of the bridge between any two of its commands, on real daemons."""

import itertools

import psutil
import pytest

from idlecast.client.slurm.commands import Slurm
from idlecast.models.history import HOUR
from idlecast.protocol.messages import Hardware
from tests.client.slurm.site import FOR_EVER, ON_REAL_SLURM

pytestmark = ON_REAL_SLURM
SUSPEND_S = 2 * HOUR


def hardware(free_gib):
    return Hardware(16 * 2**30, int(free_gib * 2**30), "x86_64", "linux")


def open_with_a_running_job(site, script=FOR_EVER):
    slurm = site.open(["pc1"])
    site.publish("pc1")
    site.start_bridge(suspend_s=SUSPEND_S)
    job = slurm.submit("5:00:00", f"echo $$ > pid; {script}")
    site.has_job(job, "RUNNING")
    site.until(lambda: (slurm.folder / "pid").exists() and (slurm.folder / "pid").read_text())
    return slurm, job


def is_requeued(slurm, job):
    return slurm.job(job) == ("PENDING",) and slurm.field(job, "PriorityLong") != "0"


def test_a_job_is_suspended_resumed_and_requeued_when_its_time_is_up(site):
    slurm, job = open_with_a_running_job(site, f"trap 'touch warned; exit' TERM; {FOR_EVER} & wait")
    process = psutil.Process(int((slurm.folder / "pid").read_text()))
    rival = slurm.submit("5", FOR_EVER)
    site.publish("pc1", "busy", hardware=hardware(8))
    site.until(lambda: process.status() == psutil.STATUS_STOPPED, "the job to stop")
    site.until(lambda: "suspended until" in slurm.field(job, "admin_comment"))

    site.skip_s += SUSPEND_S - 600
    site.publish("pc1")
    site.until(lambda: process.status() != psutil.STATUS_STOPPED, "the job to go on")
    site.has_reason("pc1", "none")
    site.keeps_waiting(rival)
    assert (slurm.job(job), slurm.field(job, "admin_comment")) == (("RUNNING", "pc1"), "")

    site.publish("pc1", "busy")
    site.has_job(job, "SUSPENDED")
    site.skip_s += SUSPEND_S - 600
    site.settle()
    assert slurm.job(job) == ("SUSPENDED", "pc1")
    site.skip_s += 600
    site.until(lambda: is_requeued(slurm, job))
    site.settle()
    assert not any(".suspended." in line for line in slurm.reservations())


@pytest.mark.parametrize("cause", ["memory", "off", "down"])
def test_a_suspended_job_is_requeued_and_not_held(site, cause):
    slurm, job = open_with_a_running_job(site)
    site.publish("pc1", "busy")
    site.has_job(job, "SUSPENDED")
    if cause == "down":
        slurm.run("scontrol", "update", "nodename=pc1", "state=down", "reason=switched off")
    else:
        site.publish("pc1", "off" if cause == "off" else "busy", hardware=hardware(0.5 if cause == "memory" else 8))
    site.until(lambda: is_requeued(slurm, job))


def test_an_administrators_suspension_is_left_alone(site):
    slurm, job = open_with_a_running_job(site)
    slurm.run("scontrol", "suspend", job)
    for state in ("busy", "idle"):
        site.publish("pc1", state)
        site.step()
        site.settle()
        assert slurm.job(job) == ("SUSPENDED", "pc1")


class Death(BaseException):
    pass


class MortalSlurm(Slurm):
    """Sends a script's lines one at a time, and dies when `changes_left` have been made."""

    def __init__(self, changes_left):
        super().__init__()
        self.changes_left = changes_left

    def run_script(self, lines):
        for line in lines:
            super().run_script([line])
            self._count()

    def change(self, *command):
        super().change(*command)
        if not any("idlecast.bridge." in word for word in command):  # a lease is renewed by the clock
            self._count()

    def _count(self):
        self.changes_left -= 1
        if not self.changes_left:
            raise Death


def through_a_death(site, changes, is_done):
    """A bridge dies after that many changes, and another takes over. False if the first lived to see it done."""
    site.bridge = None
    try:
        site.start_bridge(MortalSlurm(changes), suspend_s=SUSPEND_S)
        site.until(is_done)
        site.settle()
        return False
    except Death:
        site.bridge = None
    slurm = site.slurm
    for limit, state in map(str.split, slurm.run("squeue", "--noheader", "--format=%l %T").splitlines()):
        assert limit == "5:00:00" and state in ("PENDING", "RUNNING", "SUSPENDED", "COMPLETING")
    assert "0" not in slurm.run("squeue", "--noheader", "--states=pending", "--format=%Q").split()
    assert all("Duration=365-" in line for line in slurm.reservations() if "State=ACTIVE" in line)
    site.start_bridge(suspend_s=SUSPEND_S)
    site.until(is_done)
    site.settle()
    assert not any(".pass." in line for line in slurm.reservations())
    return True


def test_a_start_survives_a_death_after_any_command(site):
    slurm = site.open(["pc1"])
    for changes in itertools.count(1):
        site.publish("pc1", "busy")
        site.start_bridge()
        job = slurm.submit("5:00:00", FOR_EVER, "--time-min=1")
        site.until(lambda job=job: slurm.field(job, "admin_comment") != "(null)")
        site.publish("pc1")
        has_died = through_a_death(site, changes, lambda job=job: slurm.job(job) == ("RUNNING", "pc1"))
        assert [slurm.field(job, field) for field in ("Reservation", "TimeLimit")] == ["(null)", "5:00:00"]
        slurm.run("scancel", job)
        if not has_died:
            break
    assert changes > 6


def test_suspending_and_resuming_survive_a_death_after_any_command(site):
    slurm, job = open_with_a_running_job(site)
    site.settle()
    for changes in itertools.count(1):
        site.publish("pc1", "busy")
        died_suspending = through_a_death(site, changes, lambda: slurm.job(job)[0] == "SUSPENDED")
        site.publish("pc1")
        died_resuming = through_a_death(site, changes, lambda: slurm.state("pc1") == "allocated")
        assert (slurm.job(job), slurm.field(job, "RestartCnt")) == (("RUNNING", "pc1"), "0")
        assert not any(".suspended." in line for line in slurm.reservations())
        if not (died_suspending or died_resuming):
            break
    assert changes > 4


def test_giving_up_survives_a_death_after_any_command(site):
    slurm = site.open(["pc1"])
    for changes in itertools.count(1):
        site.publish("pc1")
        site.start_bridge(suspend_s=SUSPEND_S)
        job = slurm.submit("5:00:00", FOR_EVER)
        site.has_job(job, "RUNNING")
        site.publish("pc1", "busy")
        site.has_job(job, "SUSPENDED")
        site.skip_s += SUSPEND_S
        has_died = through_a_death(site, changes, lambda job=job: is_requeued(slurm, job))
        slurm.run("scancel", job)
        if not has_died:
            break
    assert changes > 3
