"""The policy's starts, on real daemons."""

import subprocess

import pytest

from idlecast.client.slurm import dispatcher
from idlecast.models.history import DAY, HOUR
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord
from tests.client.slurm.site import FOR_EVER, ON_REAL_SLURM

pytestmark = ON_REAL_SLURM


def test_seconds_of_work_with_a_days_limit_start_once_a_few_such_jobs_have_ended(site):
    slurm = site.open(["pc1", "server"])
    site.publish("pc1", mean_life_s=HOUR)
    site.start_bridge()
    job = slurm.submit("1-0", "true", "--nodelist=pc1")
    site.keeps_waiting(job)
    assert "no PC is likely to stay idle" in slurm.field(job, "admin_comment")
    assert "likely to start within" in slurm.field(job, "admin_comment")

    for _ in range(3):
        slurm.submit("1-0", "true", "--nodelist=server")
    site.has_job(job, "COMPLETED", "pc1")
    assert slurm.field(job, "TimeLimit") == "1-00:00:00"


def test_run_times_are_learnt_from_sacct(site, tmp_path, monkeypatch):
    """A real sacct needs slurmdbd and a MySQL server, so this one prints rows in its form."""
    slurm = site.open(["pc1"])
    rows = [f"{job_id}|0|COMPLETED|1-00:00:00|00:00:02|1797739278" for job_id in ("901", "902_1", "903+0")]
    (tmp_path / "sacct").write_text("\n".join(["#!/bin/sh", *(f"echo '{row}'" for row in rows)]))
    (tmp_path / "sacct").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    site.publish("pc1", mean_life_s=HOUR)
    site.start_bridge()
    site.settle()
    site.has_job(slurm.submit("1-0", FOR_EVER), "RUNNING")


def test_jobs_with_no_record_and_endless_limits_start_in_the_end(site):
    slurm = site.open(["pc1 CPUs=2", "pc2", "pc3"])
    for host in slurm.nodes:
        site.publish(host, mean_life_s=600)
    site.start_bridge()
    jobs = [slurm.submit("UNLIMITED", "true"), slurm.submit("30-0", "true"), slurm.submit("9-0", "true", "--nodes=2")]
    for job in jobs:
        site.keeps_waiting(job)
    assert "any idle ones will do within 7 d" in slurm.field(jobs[2], "admin_comment")
    site.skip_s = 60 * DAY
    for host in slurm.nodes:
        site.publish(host, mean_life_s=600)
    for job in jobs:
        site.has_job(job, "COMPLETED")


def passes_granted(slurm, job):
    return (slurm.folder / "slurmctld.log").read_text().count(f"Created reservation=idlecast.default.pass.{job} ")


def test_a_job_goes_straight_to_the_one_pc_that_meets_its_needs(site):
    nodes = ["a-plain", "big CPUs=4 RealMemory=4000", "licensed Features=matlab,x", "named", "z-plain"]
    slurm = site.open(nodes, "SelectTypeParameters=CR_CPU_Memory", "PartitionName=few Nodes=named")
    for host in slurm.nodes:
        site.publish(host)
    site.start_bridge()
    for option, node in [
        ("--cpus-per-task=3", "big"),
        ("--mem=2G", "big"),
        ("--constraint=matlab&x", "licensed"),
        ("--exclude=a-plain,big,named,z-plain", "licensed"),
        ("--nodelist=named", "named"),
        ("--partition=few", "named"),
    ]:
        job = slurm.submit("2:00:00", "true", option)
        site.has_job(job, "COMPLETED")
        assert (slurm.job(job)[1], passes_granted(slurm, job)) == (node, 1), option


def test_a_job_keeps_off_a_pc_that_breaks_promises_or_is_booked_before_its_limit(site):
    slurm = site.open(["boaster", "booked"])
    site.enrol("boaster", record=tuple(HorizonRecord(s, 500, 0.99, 0.1, 0.5, 0.1, 1) for s in AUDITED_HORIZONS_S))
    for host in slurm.nodes:
        site.publish(host)
    booking = ["nodes=booked", "starttime=now+1hour", "duration=60", "users=root"]
    slurm.run("scontrol", "create", "reservation", "reservationname=course", *booking)
    site.start_bridge()
    too_long = slurm.submit("2:00:00", "true")
    site.has_job(slurm.submit("30", "true"), "COMPLETED", "booked")
    site.keeps_waiting(too_long)
    assert passes_granted(slurm, too_long) == 0


def test_holds_dependencies_begin_times_and_limits_bind(site):
    slurm = site.open(["pc1 CPUs=8"], "PartitionName=brief Nodes=pc1 MaxTime=10", "Licenses=tool:1")
    site.publish("pc1")
    site.start_bridge()
    first = slurm.submit("100", FOR_EVER, "--time-min=2", "--licenses=tool")
    site.has_job(first, "RUNNING")
    reasons = {
        slurm.submit("5", "true", "--hold"): "JobHeldUser",
        slurm.submit("5", "true", f"--dependency=afterany:{first}"): "Dependency",
        slurm.submit("5", "true", "--begin=now+1day"): "BeginTime",
        slurm.submit("20", "true", "--partition=brief"): "PartitionTimeLimit",
        slurm.submit("5", "true", "--licenses=tool"): "Licenses",
    }
    array = slurm.submit("5", FOR_EVER, "--array=1-4%2")
    site.until(lambda: slurm.run("squeue", "--noheader", "--states=running").count("\n") == 2, "two tasks")
    site.until(lambda: {job: slurm.field(job, "Reason") for job in reasons} == reasons, "Slurm's own reasons")
    site.settle()
    assert slurm.field(array, "State").split().count("RUNNING") == 2
    assert slurm.field(first, "TimeLimit") == "1:40:00"
    assert not any(".pass." in line for line in slurm.reservations())

    slurm.run("scancel", first)
    site.has_job(list(reasons)[1], "COMPLETED")


def test_jobs_at_a_limit_do_not_keep_others_off_the_nodes(site):
    slurm = site.open(["pc1 CPUs=2", "pc2 CPUs=2", "pc3 CPUs=2"], "Licenses=tool:1")
    for host in slurm.nodes:
        site.publish(host)
    licensed = [slurm.submit("5", FOR_EVER, "--licenses=tool", "--begin=now+1day") for _ in range(12)]
    site.start_bridge()
    site.settle()
    slurm.run("scontrol", "update", f"jobid={','.join(licensed)}", "starttime=now")
    site.has_job(slurm.submit("5:00:00", FOR_EVER, "--ntasks=4"), "RUNNING")
    assert sum(slurm.job(job)[0] == "RUNNING" for job in licensed) == 1


def test_another_users_interactive_job_starts_and_is_cancelled_for_the_owner(site):
    slurm = site.open(["pc1"])
    site.publish("pc1")
    site.start_bridge()
    site.settle()
    with subprocess.Popen(["salloc", "--uid=nobody", "--gid=nogroup", "--no-shell", "--time=5"], cwd="/") as salloc:
        try:
            job = site.until(lambda: slurm.run("squeue", "--noheader", "--user=nobody", "--format=%i"))
            site.has_job(job, "RUNNING", "pc1")
            site.publish("pc1", "busy")
            site.has_job(job, "CANCELLED")
        finally:
            salloc.terminate()


def test_a_job_that_slurm_finds_unfit_for_a_node_gets_another_and_is_not_held(site):
    slurm = site.open(["a-small", "roomy TmpDisk=100"])
    site.publish("a-small")
    site.publish("roomy", "busy")
    site.start_bridge()
    job = slurm.submit("5:00:00", "true", "--tmp=50")
    site.until(lambda: passes_granted(slurm, job), "a pass")
    site.settle()
    site.publish("roomy")
    site.has_job(job, "COMPLETED", "roomy")
    assert passes_granted(slurm, job) == 2


def test_a_pass_that_slurm_does_not_honour_gives_way_to_another_node(site, monkeypatch):
    slurm = site.open(["pc1 CPUs=2", "pc2"], "PartitionName=capped Nodes=ALL MaxCPUsPerNode=1")
    site.publish("pc1")
    site.publish("pc2", "busy")
    site.start_bridge()
    site.has_job(slurm.submit("5:00:00", FOR_EVER, "--partition=capped"), "RUNNING", "pc1")
    job = slurm.submit("5:00:00", "true", "--partition=capped")
    site.until(lambda: passes_granted(slurm, job), "a pass")
    with monkeypatch.context() as impatient:
        impatient.setattr(dispatcher, "PATIENCE_S", 0)
        site.step()
    site.step()
    site.publish("pc2")
    site.has_job(job, "COMPLETED", "pc2")
    assert passes_granted(slurm, job) == 2


@pytest.mark.parametrize("text", ['x"\nupdate nodename=pc1 state=down reason=x\n', "idlecast: |9|0|RUNNING|\n; `id`"])
def test_users_and_administrators_text_stays_text(site, text):
    slurm = site.open(["pc1", "pc2"])
    site.publish("pc1", "busy")
    site.publish("pc2")
    slurm.run("scontrol", "update", "nodename=pc2", "state=drain", f"reason=disk {text}\nNodeName=pc1 State=DOWN")
    site.start_bridge()
    job = slurm.submit("5", FOR_EVER, f"--job-name={text}", f"--comment={text}")
    slurm.run("scontrol", "update", f"jobid={job}", f"admincomment=ticket {text}")
    before = [slurm.field(job, field) for field in ("Name", "Comment", "admin_comment")]
    site.keeps_waiting(job)
    site.publish("pc1")
    site.has_job(job, "RUNNING", "pc1")
    site.settle()
    assert [slurm.field(job, field) for field in ("Name", "Comment", "admin_comment")] == before
    assert slurm.reason("pc2").startswith("disk")
