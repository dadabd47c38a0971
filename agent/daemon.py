"""Runs the agent's jobs on a schedule that survives steps of the wall clock."""

import logging
import random
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Self

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from idlecast.agent.agent import Agent
from idlecast.agent.settings import AgentSettings
from idlecast.protocol.messages import PUBLISH_EVERY_S

log = logging.getLogger(__name__)

FIRST_SAMPLE_S = 1.0
JITTER_S = 30
CLOCK_STEP_S = 3
HUNG_AFTER_S = 120


class FromNowTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires one period from now.

    APScheduler's own interval counts from the last run, and lists every missed run before it coalesces them.
    After a step from 1970 that list would fill the memory.
    """

    def __init__(self, period_s: float, jitter_s: float) -> None:
        self._period_s = period_s
        self._jitter_s = jitter_s

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now + timedelta(seconds=self._period_s + random.uniform(0, self._jitter_s))


class Daemon:
    """A context manager. Its owner calls `watch` every second or two."""

    def __init__(self, agent: Agent) -> None:
        self.agent = agent
        # Jobs run in order on the scheduler's own thread, which despite its name is all that this executor does.
        # There is no grace time, so that none is skipped after a sleep.
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": DebugExecutor()},
            job_defaults={"misfire_grace_time": None, "coalesce": True},
        )
        self._wall_minus_monotonic_s = time.time() - time.monotonic()
        self._last_job_ended_s = time.monotonic()
        self._failures: dict[str, str] = {}

    def __enter__(self) -> Self:
        logging.getLogger("apscheduler").setLevel(logging.ERROR)
        self._scheduler.start()
        self._schedule(FIRST_SAMPLE_S)
        self.agent.publisher.connection.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._scheduler.shutdown()
        self.agent.close()

    def reconfigure(self, settings: AgentSettings) -> None:
        with self.agent.lock:
            self.agent.reconfigure(settings)
        self._schedule(FIRST_SAMPLE_S)

    def _schedule(self, first_s: float) -> None:
        agent = self.agent
        every_s = self.agent.settings.sample_every_s
        timetable = (
            ([agent.sample, agent.maintain], min(first_s, every_s), every_s, 0),  # together, to wake once
            ([agent.publish], PUBLISH_EVERY_S, PUBLISH_EVERY_S - JITTER_S / 2, JITTER_S),
        )
        for jobs, after_s, period_s, jitter_s in timetable:
            self._scheduler.add_job(
                self._run_all,
                FromNowTrigger(period_s, jitter_s),
                jobs,
                id=jobs[0].__name__,
                next_run_time=datetime.now(UTC) + timedelta(seconds=after_s),
                replace_existing=True,
            )

    def _run_all(self, *jobs: Callable[[], None]) -> None:
        for job in jobs:
            self._run(job)

    def _run(self, job: Callable[[], None]) -> None:
        try:
            with self.agent.lock:
                job()
            self._failures.pop(job.__name__, None)
        except Exception as error:
            if self._failures.get(job.__name__) != repr(error):
                log.error("the %s job failed and will be tried again: %r", job.__name__, error)
            self._failures[job.__name__] = repr(error)
        self._last_job_ended_s = time.monotonic()

    def watch(self) -> bool:
        """Whether the jobs are running. The scheduler goes by the wall clock, so after a step it starts afresh."""
        if not self.agent.lock.acquire(timeout=1):  # a running job holds the scheduler too
            return time.monotonic() - self._last_job_ended_s < HUNG_AFTER_S
        self.agent.lock.release()
        before_s = self._wall_minus_monotonic_s
        self._wall_minus_monotonic_s = time.time() - time.monotonic()
        if abs(self._wall_minus_monotonic_s - before_s) > CLOCK_STEP_S:
            self._schedule(0)
            self._scheduler.modify_job("publish", next_run_time=datetime.now(UTC) + timedelta(seconds=1))
        elif self.agent.pause_changed() or self.agent.just_resumed() or self.agent.owner_returned():
            self._scheduler.modify_job("sample", next_run_time=datetime.now(UTC))
        return time.monotonic() - self._last_job_ended_s < HUNG_AFTER_S
