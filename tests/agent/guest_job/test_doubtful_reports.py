"""`idlecast run` takes a report that is old or unreadable for no word that the host is free."""

import signal
import sys
import time
from types import SimpleNamespace

import pytest

from idlecast.agent.report import REPORT_FILE, STALE_AFTER_S
from idlecast.cli import waiting_for_idle as waiting
from tests.support.processes import Process
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


class StillWaiting(Exception):
    pass


def test_a_job_neither_starts_nor_goes_on(tmp_path, nats, monkeypatch):
    def sleep(_):
        raise StillWaiting

    def assert_not_free(words):
        said = []
        assert words in waiting.why_not_free(agent.data_dir)
        with pytest.raises(StillWaiting):
            waiting.wait_for_start(agent.data_dir, None, 0, said.append)
        assert words in said[0]

    clock = SimpleNamespace(time=time.time, sleep=sleep)
    monkeypatch.setattr(waiting, "time", clock)
    with Process("agent", "--broker", nats.access.url, data_dir=tmp_path / "agent", script={}) as agent:
        agent.reports(lambda report: report.state == "idle")
        agent.child.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: waiting.why_not_free(agent.data_dir) is None)
            clock.time = lambda: time.time() + STALE_AFTER_S + 1
            assert_not_free("stopped reporting")
            clock.time = time.time
            (agent.data_dir / REPORT_FILE).write_text('{"status": "onl')
            assert_not_free("report")
            (agent.data_dir / REPORT_FILE).unlink()
            assert_not_free("agent")
        finally:
            agent.kill()
