"""One scripted day gives the same starts, suspensions and evictions on real daemons as in replay.

Only time is scripted. The fleet's clock jumps from one event to the next, once the bridge and Slurm have come to rest,
and a job ends when it has run for its time by that clock. So a loaded machine changes nothing.
"""

import math
import time
from collections import defaultdict

import pytest

from idlecast.client.slurm.commands import Slurm
from idlecast.collector.replay.workload.job_log import LoggedJob
from idlecast.collector.replay.workload.rules import ForecastRule
from idlecast.collector.replay.workload.simulation import REQUEUE_S
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, MINUTE, OFF, STATE_NAMES, UNKNOWN
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord
from tests.client.slurm.site import ON_REAL_SLURM
from tests.collector.replay.workload.scripted_hosts import MODEL, scripted_fleet, simulate
from tests.support.waiting import wait_until

pytestmark = ON_REAL_SLURM

END_S = 12 * HOUR
HALF_LIVES_S = {"pc1": 2 * HOUR, "pc2": 20 * HOUR, "pc3": 6 * HOUR}
CHANGES = {
    "pc1": [(0, IDLE), (END_S, UNKNOWN)],
    "pc2": [(0, IDLE), (3600, BUSY), (5000, IDLE), (16_000, OFF), (19_000, IDLE), (END_S, UNKNOWN)],
    "pc3": [(0, IDLE), (8000, BUSY), (20_000, IDLE), (END_S, UNKNOWN)],
}
JOBS = [
    LoggedJob("day-1", "ann", 100, 20, DAY, 1),
    LoggedJob("long", "ann", 200, 9000, 3 * HOUR, 1),
    LoggedJob("middle", "ann", 300, 8500, 150 * MINUTE, 1),
    LoggedJob("day-2", "ann", 400, 30, DAY, 1),
    LoggedJob("short", "ann", 500, 1500, 30 * MINUTE, 1),
    LoggedJob("later", "ann", 600, 700, 2 * HOUR, 1),
    LoggedJob("passes", "ann", 700, 200, 10 * MINUTE, 1),
    LoggedJob("last", "ann", 14_000, 4000, 5 * HOUR, 1),
]
PROVEN = tuple(HorizonRecord(horizon_s, 500, 1, 1, 0, 1, 1) for horizon_s in AUDITED_HORIZONS_S)


class SlurmInScriptedTime(Slurm):
    def __init__(self, day):
        super().__init__()
        self._day = day

    def jobs(self, states):
        return [self._day.in_scripted_time(job) for job in super().jobs(states)]


class ScriptedDay:
    """`stretches` are as in replay's schedule, and are taken from what squeue shows."""

    def __init__(self, site, suspend_s):
        self.stretches = []
        self._ran_s = defaultdict(int)
        self._site = site
        self._suspend_s = suspend_s
        self._at_s = 0
        self._began_s = int(site.now_s())
        self._logged = {}
        self._running = {}
        self._suspended = {}
        self._slurm = SlurmInScriptedTime(self)
        self._requeued_until_s = {}
        site.now_s = site.view.clock = lambda: self._began_s + self._at_s

    def in_scripted_time(self, job):
        """After a requeue it must wait as long as in replay."""
        is_just_evicted = job.id in self._running or job.id in self._suspended
        if job.state == "PENDING" and (is_just_evicted or self._at_s < self._requeued_until_s.get(job.id, 0)):
            job = job._replace(eligible_s=math.inf)
        return job._replace(run_s=self._ran_s[job.id])

    def live(self):
        for host in CHANGES:
            self._site.enrol(host, record=PROVEN)
        self._site.start_bridge(self._slurm, suspend_s=self._suspend_s)
        while self._at_s < END_S:
            self._site.step()  # it would have been watching the jobs run
            self._end_jobs()
            self._change_hosts()
            self._submit_jobs()
            self._come_to_rest()
            next_s = min(at_s for at_s in self._event_times_s() if at_s > self._at_s)
            for job_id in self._running:
                self._ran_s[job_id] += next_s - self._at_s
            self._at_s = next_s

    def _event_times_s(self):
        yield from (at_s for changes in CHANGES.values() for at_s, _ in changes)
        yield from (job.submit_s for job in JOBS)
        yield from (self._at_s + self._logged[job_id].run_s - self._ran_s[job_id] for job_id in self._running)
        yield from (stretch[3] + self._suspend_s for stretch in self._suspended.values())
        yield from self._requeued_until_s.values()

    def _end_jobs(self):
        slurm = self._site.slurm
        for job_id in self._running:
            if self._ran_s[job_id] == self._logged[job_id].run_s:
                (slurm.folder / f"done-{job_id}").touch()
                wait_until(lambda job_id=job_id: slurm.job(job_id)[0] == "COMPLETED")

    def _change_hosts(self):
        for host, changes in CHANGES.items():
            if (state := dict(changes).get(self._at_s)) is not None:
                self._site.publish(host, STATE_NAMES[state], HALF_LIVES_S[host] / math.log(2))

    def _submit_jobs(self):
        for job in JOBS:
            if job.submit_s == self._at_s:
                script = 'until [ -e "done-$SLURM_JOB_ID" ]; do sleep 0.2; done'
                self._logged[self._site.slurm.submit(job.limit_s // MINUTE, script)] = job

    def _come_to_rest(self):
        def is_at_rest():
            jobs = self._slurm.jobs("all")
            for job in jobs:
                if job.state == "COMPLETING" or job.reservation or time.time() <= job.eligible_s < math.inf:
                    return False
            if any("NOT_RESPONDING" in node.state for node in self._slurm.cluster().nodes.values()):
                return False
            return not self._site.bridge.rehearse()

        self._site.step()
        self._site.until(is_at_rest, "Slurm and the bridge to come to rest")
        for job in self._slurm.jobs("all"):
            self._note(job)

    def _note(self, job):
        if job.state == "RUNNING" and job.id not in self._running:
            if resumed := self._suspended.pop(job.id, None):
                resumed[4] = "suspended"
            self._running[job.id] = [self._logged[job.id].id, *job.nodes, self._at_s, None, "evicted"]
            self.stretches.append(self._running[job.id])
        elif job.state != "RUNNING" and job.id in self._running:
            self._suspended[job.id] = self._running.pop(job.id)
            self._suspended[job.id][3] = self._at_s
        if job.state == "COMPLETED" and job.id in self._suspended:
            self._suspended.pop(job.id)[4] = "finished"
        elif job.state == "PENDING" and job.id in self._suspended:
            del self._suspended[job.id]
            self._ran_s[job.id] = 0
            self._requeued_until_s[job.id] = self._at_s + REQUEUE_S


@pytest.mark.parametrize("suspend_s", [0, 2 * HOUR])
def test_slurm_does_what_replay_says(site, suspend_s):
    rule = ForecastRule(MODEL, len(CHANGES), DEFAULT_MIN_CHANCE, round_gap_s=0)
    replayed, _ = simulate(scripted_fleet(CHANGES, HALF_LIVES_S), JOBS, rule, suspend_s)
    outcomes = [outcome for *_, outcome in replayed]
    assert outcomes.count("finished") == len(JOBS) and outcomes.count("evicted") >= 2
    assert ("suspended" in outcomes) == bool(suspend_s)

    site.open(list(CHANGES), "MinJobAge=3600")
    day = ScriptedDay(site, suspend_s)
    day.live()
    assert sorted(map(tuple, day.stretches)) == sorted(replayed)
