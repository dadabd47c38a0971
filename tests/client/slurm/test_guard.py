"""Drains, fences and evictions, on real daemons."""

import logging
import math
import re
import time

import pytest
from msgspec.structs import replace

from idlecast.client.slurm import leases
from idlecast.client.slurm.cluster import FAR_AHEAD_S
from idlecast.client.slurm.commands import Slurm
from idlecast.fleet import belief
from idlecast.models.history import HOUR
from idlecast.protocol.messages import Status
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord
from idlecast.runtime.errors import InputError
from tests.client.slurm.site import FOR_EVER, ON_REAL_SLURM, ONLY_ITS_FIRST_RUN_LASTS
from tests.support.messages import RUN, sample_forecast

pytestmark = ON_REAL_SLURM
BUSY = "idlecast: the host is busy"


def fence_in_s(node):
    [fence] = [held for held in Slurm().cluster().reservations if held.name.startswith(f"idlecast-default-{node}-")]
    return fence.start_s - time.time()


@pytest.mark.parametrize(("options", "outcome"), [((), "PENDING"), (("--no-requeue",), "CANCELLED")])
def test_an_arrays_last_task_leaves_alone(site, options, outcome):
    slurm = site.open(["pc1", "pc2"])
    site.publish("pc1")
    site.publish("pc2")
    site.start_bridge(by_limit=True)
    script = f'echo "$SLURM_ARRAY_TASK_ID" >> runs; [ "$SLURM_ARRAY_TASK_ID" = 0 ] || {FOR_EVER}'
    array = slurm.submit("5", script, "--array=0-2", *options)
    site.has_job(f"{array}_2", "RUNNING")
    site.has_job(f"{array}_1", "RUNNING")
    assert slurm.field(f"{array}_2", "JobID") == array

    site.publish(slurm.job(f"{array}_2")[1], "busy")
    site.has_job(f"{array}_2", outcome)
    assert [slurm.job(f"{array}_{task}")[0] for task in (0, 1)] == ["COMPLETED", "RUNNING"]
    assert slurm.field(f"{array}_1", "RestartCnt") == "0"
    assert sorted((slurm.folder / "runs").read_text().split()) == ["0", "1", "2"]


def test_a_heterogeneous_job_starts_and_leaves_as_a_whole(site, caplog):
    slurm = site.open(["pc1", "pc2"])
    site.publish("pc1")
    site.publish("pc2")
    site.start_bridge()
    job = slurm.run("sbatch", "--parsable", "-t5", ":", "-t5", f"--wrap={FOR_EVER}")
    site.has_job(f"{job}+1", "RUNNING")
    site.publish(slurm.job(f"{job}+1")[1], "busy")
    site.until(lambda: slurm.run("squeue", "--noheader", "--format=%T").split() == ["PENDING", "PENDING"])
    assert "refused" not in caplog.text


def test_every_enrolled_pc_is_protected_and_what_is_unmatched_is_named(site, caplog):
    caplog.set_level(logging.INFO)
    slurm = site.open(["absent", "short", "n3 NodeHostname=desk3", "lab_04", "twin", "server"])
    site.enrol("absent")
    names = ("SHORT.lab.example", "desk3", "lab_04", "twin.a.example", "twin.b.example", "stray")
    for number, name in enumerate(names):
        site.enrol(f"host-{number}", name)
        site.publish(f"host-{number}", "busy")
    site.start_bridge()
    site.settle()
    assert [slurm.reason(node) for node in slurm.nodes] == [
        "idlecast: the host has not connected",
        *[BUSY] * 3,
        "idlecast: no single host has this name",
        "none",
    ]
    assert "hosts match no node: stray\n" in caplog.text
    assert "take any job: server\n" in caplog.text
    assert "are drained: twin\n" in caplog.text


def test_another_partitions_jobs_start_and_stay_on_a_shared_node(site):
    slurm = site.open(["pc1 CPUs=2", "pc2"], "PartitionName=dedicated Nodes=pc1,pc2", "PartitionName=few Nodes=pc1")
    site.publish("pc1")
    site.publish("pc2", "busy")
    with pytest.raises(InputError, match="named typo; it has dedicated, few, scavenger"):
        site.start_bridge(partitions=frozenset({"typo"}))
    site.start_bridge(partitions=frozenset({"few"}))
    site.settle()
    assert slurm.reason("pc2") == "none"

    guest = slurm.submit("5", FOR_EVER, "--partition=few")
    site.has_job(guest, "RUNNING", "pc1")
    theirs = slurm.submit("20-0", FOR_EVER, "--partition=dedicated", "--no-requeue", "--nodelist=pc1")
    site.has_job(theirs, "RUNNING", "pc1")
    site.publish("pc1", "busy")
    site.has_job(guest, "PENDING")
    site.settle()
    assert slurm.job(theirs) == ("RUNNING", "pc1") and slurm.field(theirs, "admin_comment") == "(null)"


def test_resuming_a_busy_pc_lets_no_job_in_and_no_fence_ever_begins(site):
    slurm = site.open(["pc1", "pc2", "pc3"])
    site.publish("pc1")
    site.publish("pc2", mean_life_s=20)
    site.publish("pc3")
    site.start_bridge(by_limit=True)
    site.settle()
    site.publish("pc1", "busy")
    site.settle()

    bridge, site.bridge = site.bridge, None
    job = slurm.submit("1", "true", "--exclude=pc3")
    slurm.run("scontrol", "update", "nodename=pc1", "state=resume")
    site.keeps_waiting(job)
    site.bridge = bridge
    site.has_reason("pc1", BUSY)
    assert ["TIME_FLOAT" in line for line in sorted(slurm.reservations()) if "-pc" in line] == [True, True, False]

    bridge.stop()
    assert ["TIME_FLOAT" in line for line in slurm.reservations()] == [True] * 3
    assert slurm.reason("pc3") == "idlecast: the bridge is not running"


def test_a_fence_follows_the_audit_and_stops_short_of_quiet_hours(site):
    slurm = site.open(["honest", "boaster", "quiet"])
    for host, factor in (("honest", 1), ("boaster", 0.2), ("quiet", 1)):
        site.enrol(host, record=tuple(HorizonRecord(s, 500, 0.9, 0.9, 0.1, factor, 1) for s in AUDITED_HORIZONS_S))
        site.publish(host, mean_life_s=10 * HOUR)
    site.publish("quiet", survival=replace(sample_forecast().survival, ends_in_s=HOUR))
    site.start_bridge(min_chance=0.72, by_limit=True)
    site.settle()
    assert fence_in_s("honest") == pytest.approx(-10 * HOUR * math.log(0.72), rel=0.06)
    assert fence_in_s("boaster") < 15 * 60
    assert HOUR - 600 < fence_in_s("quiet") <= HOUR + 10

    too_long = slurm.submit("4:00:00", "true")
    site.has_job(slurm.submit("3:00:00", "true"), "COMPLETED", "honest")
    site.keeps_waiting(too_long)


def test_doubt_costs_no_job_at_first_and_never_cancels_one(site, monkeypatch):
    slurm = site.open(["pc1 CPUs=2"])
    site.publish("pc1")
    site.start_bridge()
    plain = slurm.submit("5", ONLY_ITS_FIRST_RUN_LASTS)
    precious = slurm.submit("5", FOR_EVER, "--no-requeue")
    site.has_job(plain, "RUNNING")
    site.has_job(precious, "RUNNING")

    monkeypatch.setattr(belief, "DOUBT_LIMIT_S", math.inf)
    site.hosts.send(Status(host="pc1", run=RUN, status="lost"))
    site.has_reason("pc1", "idlecast: the host is lost")
    site.settle()
    assert slurm.job(plain) == slurm.job(precious) == ("RUNNING", "pc1")

    monkeypatch.setattr(belief, "DOUBT_LIMIT_S", 0)
    monkeypatch.setattr(belief, "TIME_TO_RETURN_S", 0)
    site.has_job(plain, "PENDING")
    site.has_job(precious, "SUSPENDED")
    site.publish("pc1", run=replace(RUN, id="run-2", started_ms=2000))
    site.has_job(precious, "RUNNING")
    site.has_job(plain, "COMPLETED")


def test_a_second_bridge_stands_by_and_takes_over(site):
    slurm = site.open(["pc1"])
    site.publish("pc1")
    first = site.bridge_process()
    first.says("managing 1 of")
    second = site.bridge_process("--by-limit")
    second.says("standing by")
    site.has_job(slurm.submit("5", "true"), "COMPLETED")
    second.stop()
    assert slurm.reason("pc1") == "none" and "managing 1" not in second.output

    second.start()
    second.says("standing by")
    first.stop()
    assert "drain" not in first.output
    second.says("managing 1 of")
    second.kill()
    second.start()
    second.says("managing 1 of")
    assert "standing by" not in second.output
    second.stop()
    assert slurm.reason("pc1") == "idlecast: the bridge is not running"


def test_a_bridge_on_another_machine_holds_its_nodes_until_its_lease_runs_out(site, monkeypatch):
    slurm = site.open(["pc1", "pc2"])
    site.publish("pc1", "busy")
    site.publish("pc2", "busy")
    terms = ["nodes=pc1", f"starttime=now+{FAR_AHEAD_S}", "duration=1", "users=root", "flags=overlap"]
    slurm.run("scontrol", "create", "reservation", "reservationname=idlecast.bridge.1.abc.1.other", *terms)
    monkeypatch.setattr(leases, "LEASE_S", math.inf)
    site.start_bridge()
    site.settle()
    assert (slurm.reason("pc1"), slurm.reason("pc2")) == ("none", BUSY)

    slurm.run(
        "scontrol", "update", "reservationname=idlecast.bridge.1.abc.1.other", f"starttime=now+{FAR_AHEAD_S - 999}"
    )
    monkeypatch.setattr(leases, "LEASE_S", 998)
    site.has_reason("pc1", BUSY)
    assert len(re.findall("idlecast.bridge", "".join(slurm.reservations()))) == 1
