"""The steps of docs/lab-guide.md with real slurmctld, slurmd and agents."""

import random
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from idlecast.models.history import DAY, HOUR, MINUTE
from tests.support.processes import Process, run
from tests.support.slurm_cluster import Cluster
from tests.support.waiting import wait_until

pytestmark = [pytest.mark.slurm, pytest.mark.timeout(400)]

SPELLS_S = {"safe": 30 * HOUR, "spare": 30 * HOUR, "risky": 40 * MINUTE}


def eventually(condition, what):
    """Slowly, as each look starts a process."""
    return wait_until(lambda: condition() or time.sleep(0.4), what)


class Lab(ExitStack):
    """A collector, a Slurm cluster with one node more than the hosts, and the bridge between them."""

    def __init__(self, folder, names):
        super().__init__()
        self.folder, self.names, self.agents = folder, names, {}

    def __enter__(self):
        with ExitStack() as failing:
            failing.push(self)
            self.slurm = self.enter_context(Cluster(self.folder / "slurm", [*self.names, "server"]))
            hub = self.folder / "hub"
            flags = ["--require-login", "--mqtt-port", 0, "--http-port", 0]
            self.collector = self.enter_context(Process("collector", *flags, data_dir=hub))
            self.collector.until(self.collector.is_healthy, "the collector")
            self.token = run("enroll", "--role", "coordinator", "--data-dir", hub).stdout
            self.tokens = {name: run("enroll", "--name", name, "--data-dir", hub).stdout for name in self.names}
            failing.pop_all()
        return self

    def start_agent(self, name, **options):
        agent = Process("agent", "--join", "-", data_dir=self.folder / name, stdin=self.tokens[name], **options)
        self.agents[name] = self.enter_context(agent)

    def start_bridge(self, *flags):
        self.bridge = self.enter_context(Process("slurm", "--join", "-", *flags, stdin=self.token, env=self.slurm.env))
        self.bridge.says(f"managing {len(self.names)} of Slurm's {len(self.names) + 1} nodes")

    def dry_run(self, *flags):
        return run("slurm", "--join", "-", "--dry-run", *flags, stdin=self.token, env=self.slurm.env).stdout

    def reservations(self):
        return "\n".join(self.slurm.reservations())

    def submit(self, *arguments):
        return self.slurm.submit(*arguments, "--exclude=server")

    def has_job(self, job, *expected):
        eventually(lambda: self.slurm.job(job)[: len(expected)] == expected, lambda: f"{expected}: {self.state()}")

    def has_reason(self, node, reason):
        eventually(lambda: self.slurm.reason(node) == reason, lambda: f"{node} {reason}: {self.state()}")

    def state(self):
        return "\n".join([self.slurm.run("squeue", "--states=all"), self.reservations(), self.bridge.output])

    @contextmanager
    def owner_at(self, name):
        program = shutil.copy(shutil.which("sleep"), self.folder / f"owner-{name}")
        with subprocess.Popen([program, "400"]) as owner:
            try:
                yield
            finally:
                owner.kill()


def give_a_past(folder, spell_s):
    draws, rows, now_s = random.Random(spell_s), [], int(time.time())
    at_s = now_s - 40 * DAY
    while at_s < now_s:
        rows += [f"pc,{at_s - MINUTE * 5},busy", f"pc,{at_s},idle"]
        at_s += int(spell_s * draws.uniform(0.8, 1.2))
    folder.with_suffix(".csv").write_text("\n".join(["host,time,state", *rows, f"pc,{now_s},unknown", ""]))
    run("import", folder.with_suffix(".csv"), "--data-dir", folder)


def test_jobs_go_where_they_will_last_and_leave_when_the_owner_returns(tmp_path):
    def clock(in_s):
        return time.strftime("%H:%M", time.localtime(time.time() + in_s))

    settings = {"policy": "lab", "busy_sessions": "none", "busy_on_battery": "false"}
    # The owner is known by a program, so that whatever else this machine runs is not taken for one.
    settings |= {"busy_above_percent": 100, "idle_below_percent": 100, "busy_above_cores": 0}
    settings |= {"sample_every_s": 1, "calm_s": 1}
    settings["quiet_hours"] = f"{clock(6 * HOUR)}-{clock(7 * HOUR)}"
    with Lab(tmp_path, list(SPELLS_S)) as lab, ExitStack() as spares_owner:
        spares_owner.enter_context(lab.owner_at("spare"))
        for name, spell_s in SPELLS_S.items():
            give_a_past(tmp_path / name, spell_s)
            lab.start_agent(name, busy_processes=f"owner-{name}", **settings)
        for agent in lab.agents.values():
            agent.reports(lambda report: report.forecast and report.connection.acknowledged_at)
        assert "create reservation" in lab.dry_run() and "idlecast" not in lab.reservations()
        lab.start_bridge()
        lab.has_reason("spare", "idlecast: the host is busy")
        eventually(lambda: lab.reservations().count("idlecast-default-") >= 3, "the fences")

        longer = lab.submit("6-0", "true")
        long = lab.submit("4:00:00", '[ -n "$SLURM_RESTART_COUNT" ] || sleep 400')
        lab.has_job(long, "RUNNING", "safe")

        hog = lab.submit("1", "while :; do :; done")
        lab.has_job(hog, "RUNNING", "risky")
        lab.agents["risky"].reports(lambda report: (report.guest_percent or 0) > 2)
        lab.slurm.run("scancel", hog)

        with lab.owner_at("safe"):
            lab.has_job(long, "PENDING")
            assert lab.slurm.reason("safe") == "idlecast: the host is busy"
            spares_owner.close()
            lab.has_job(long, "COMPLETED", "spare")
        lab.has_reason("safe", "none")
        assert lab.slurm.job(longer) == ("PENDING",)
        assert lab.slurm.state("server") == "idle" and "server" not in lab.reservations()


def test_it_respects_the_administrator_and_fails_safe(tmp_path):
    with Lab(tmp_path, ["pc1", "pc2"]) as lab:
        slurm = lab.slurm
        booking = ["create", "reservation", "nodes=pc1", "duration=60", "users=root"]
        slurm.run("scontrol", *booking, "reservationname=before", "starttime=now+1day")
        for name in lab.names:
            give_a_past(tmp_path / name, 30 * HOUR)
            lab.start_agent(name, script={})
        lab.start_bridge("--by-limit")
        eventually(lambda: lab.reservations().count("idlecast-default-") >= 2, "the fences")
        slurm.run("scontrol", *booking, "reservationname=after", "starttime=now+2days")
        theirs = [line for line in lab.reservations().splitlines() if "idlecast" not in line]

        cannot_requeue = lab.submit("1", "sleep 400", "--no-requeue", "--nodelist=pc1")
        lab.has_job(cannot_requeue, "RUNNING")
        slurm.run("scontrol", "update", "nodename=pc1", "state=drain", "reason=new disk")
        for agent in lab.agents.values():
            agent.rewrite(load=90)
        lab.has_job(cannot_requeue, "CANCELLED")
        lab.has_reason("pc2", "idlecast: the host is busy")
        eventually(
            lambda: lab.reservations().count("idlecast-default-") == lab.reservations().count("FLOAT") == 2, "both"
        )

        lab.bridge.kill()
        assert lab.dry_run("--by-limit") == "nothing to change\n"
        for agent in lab.agents.values():
            agent.rewrite()
        lab.start_bridge()
        lab.has_reason("pc2", "none")
        assert slurm.reason("pc1") == "new disk"

        job = lab.submit("5", "sleep 400")
        lab.has_job(job, "RUNNING", "pc2")
        lab.bridge.stop()
        assert slurm.reason("pc2") == "idlecast: the bridge is not running"
        lab.start_bridge()
        lab.has_reason("pc2", "none")
        assert slurm.job(job) == ("RUNNING", "pc2")
        lab.agents["pc2"].rewrite(load=90)
        lab.has_job(job, "PENDING")

        slurm.run("scontrol", "update", "nodename=pc1", "state=resume")
        lab.has_job(job, "RUNNING", "pc1")
        lab.collector.stop()
        lab.has_reason("pc1", "idlecast: the broker is out of reach, or only just back")
        assert slurm.job(job) == ("RUNNING", "pc1")
        assert len(theirs) == 2 and set(theirs) <= set(lab.reservations().splitlines())
        assert "refused" not in lab.bridge.output.replace("onnection refused", "")
