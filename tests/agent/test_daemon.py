"""The real scheduler under a wall clock that steps."""

import time
from datetime import datetime, timedelta

import pytest
from apscheduler.job import Job
from apscheduler.schedulers import base

from idlecast.agent import daemon
from tests.support.machine import Machine, offline_agent
from tests.support.waiting import wait_until


@pytest.mark.parametrize(("before_s", "step_s"), [(0, -3600), (0, 3600), ("1970", 0)])
def test_sampling_goes_on_after_a_step(tmp_path, monkeypatch, before_s, step_s):
    before_s = 60 - time.time() if before_s == "1970" else before_s
    error_s, true_time, samples = [before_s], time.time, []
    list_runs, missed_runs = Job._get_run_times, []

    def list_runs_within_reason(job, now):
        """Counts what the scheduler would list in an hour, so that a failure does not fill the memory."""
        runs = list_runs(job, min(now, job.next_run_time + timedelta(hours=1)))
        missed_runs.append(len(runs))
        return runs if len(runs) > 100 else list_runs(job, now)

    monkeypatch.setattr(Job, "_get_run_times", list_runs_within_reason)

    class SteppedDatetime(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(seconds=error_s[0])

    for module in (base, daemon):
        monkeypatch.setattr(module, "datetime", SteppedDatetime)
    monkeypatch.setattr(time, "time", lambda: true_time() + error_s[0])
    monkeypatch.setenv("TZ", "UTC0")
    agent = offline_agent(tmp_path, Machine(), sample_every_s=0.1)
    monkeypatch.setattr(agent.publisher.connection, "start", lambda: None)

    def sample():
        samples.append(error_s[0])

    agent.sample = sample
    with daemon.Daemon(agent) as running:
        wait_until(lambda: samples)
        error_s[0] = step_s
        if step_s > before_s:  # the scheduler may wake before the watchdog does
            wait_until(lambda: step_s in samples)
        wait_until(lambda: running.watch() and samples.count(step_s) >= 5)
    assert max(missed_runs) == 1
    assert len(samples) < 1000  # the missed runs were not made up one by one


def test_input_brings_the_next_sample_forward(tmp_path, monkeypatch):
    agent = offline_agent(tmp_path, Machine(), sample_every_s=30)
    monkeypatch.setattr(agent.publisher.connection, "start", lambda: None)
    monkeypatch.setattr(daemon, "FIRST_SAMPLE_S", 30)
    monkeypatch.setattr(agent, "owner_returned", lambda: True)
    samples = []

    def sample():
        samples.append(1)

    agent.sample = sample
    with daemon.Daemon(agent) as running:
        wait_until(lambda: running.watch() and len(samples) >= 5)  # on schedule, these would take 150 s
