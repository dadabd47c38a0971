"""The real scheduler under a wall clock that steps."""

import time
from datetime import datetime, timedelta

import pytest
from apscheduler.schedulers import base

from idlecast.agent import daemon
from tests.support.machine import Machine, offline_agent
from tests.support.waiting import wait_until


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_sampling_goes_on_after_a_step(tmp_path, monkeypatch, step_s):
    error_s, true_time, samples = [0], time.time, []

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
        wait_until(lambda: running.watch() and samples.count(step_s) >= 5)
    assert len(samples) < 1000  # the hour's missed runs were not made up one by one
