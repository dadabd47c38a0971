"""Keeps Slurm in step with a fleet."""

import logging
import shlex
import threading
import time
from collections.abc import Callable

from idlecast.client import Fleet
from idlecast.client.live_fleet import LiveFleet
from idlecast.client.slurm.commands import Slurm
from idlecast.client.slurm.dispatcher import Dispatcher
from idlecast.client.slurm.guard import NodeGuard
from idlecast.client.slurm.settings import BridgeSettings
from idlecast.runtime.errors import Failure

log = logging.getLogger(__name__)

_STEP_S = 1
_LEAST_GUARD_PAUSE_S = 0.05
_GUARD_PAUSE_A_NODE_S = 0.0004
"""A look at the fleet costs more with every node, and should take only a few percent of a core."""
_DISPATCH_EVERY_S = 2
_LONGEST_KILL_WAIT_S = 5
"""An owner should have the CPU back within this time. With a lower KillWait, slurmd still waits almost as long."""
_STOP_DISPATCHING_WITHIN_S = 20


class Bridge:
    """Making it raises `Failure` if Slurm cannot be read. Its owner calls `step` again and again."""

    def __init__(self, fleet: Fleet, settings: BridgeSettings, slurm: Slurm) -> None:
        config = slurm.config()
        if config.kill_wait_s > _LONGEST_KILL_WAIT_S:
            log.warning(
                "KillWait is %d s, so a job that catches SIGTERM keeps an owner waiting that long; set %d or less",
                config.kill_wait_s,
                _LONGEST_KILL_WAIT_S,
            )
        live = LiveFleet(fleet)
        self.guard = NodeGuard(live, slurm, settings)
        self.dispatcher = Dispatcher(live, slurm, settings, config.books_memory)
        self._stopping = threading.Event()
        self._dispatching = threading.Thread(target=self._keep_dispatching, name="dispatcher", daemon=True)
        self._problems: dict[str, str] = {}

    def start(self) -> None:
        self._step_guard()
        self._dispatching.start()

    def step(self) -> bool:
        """Guards for a second. False only if the dispatcher has died: a restart would not cure trouble with Slurm."""
        ends_at = time.monotonic() + _STEP_S
        while time.monotonic() < ends_at:
            self._step_guard()
            pause_s = _LEAST_GUARD_PAUSE_S + _GUARD_PAUSE_A_NODE_S * len(self.guard.offers)
            time.sleep(_STEP_S if self._problems["guard"] else pause_s)
        return self._dispatching.is_alive()

    def stop(self) -> None:
        """Drains its nodes. Jobs that have started stay."""
        self._stopping.set()
        self.guard.stand_down("the bridge is not running")
        if self._dispatching.is_alive():
            self._dispatching.join(_STOP_DISPATCHING_WITHIN_S)
        if not self._dispatching.is_alive():
            self._slurm_step("dispatcher", lambda: self.dispatcher.clear(self.guard.offers))

    def rehearse(self) -> list[str]:
        """The commands that the next steps would run."""
        self.guard.rehearse({})
        self.dispatcher.learn_from_accounts()
        dispatch = self.dispatcher.plan(self.guard.offers)
        protection = self.guard.rehearse(self.dispatcher.awaited)
        lines = [*(line for script in protection.scripts for line in script), *dispatch.script]
        lines += map(shlex.join, dispatch.comment_commands())
        return [f"scontrol {line}" for line in lines] + [f"scancel {job_id}" for job_id in protection.to_cancel]

    def _step_guard(self) -> None:
        self._slurm_step("guard", lambda: self.guard.step(self.dispatcher.awaited))

    def _keep_dispatching(self) -> None:
        self.dispatcher.learn_from_accounts()
        while not self._stopping.is_set():
            began_at = time.monotonic()
            self._slurm_step("dispatcher", lambda: self.dispatcher.step(self.guard.offers))
            # A long queue is costly for slurmctld to send, so it is left alone for at least half of the time.
            self._stopping.wait(max(_DISPATCH_EVERY_S, time.monotonic() - began_at))

    def _slurm_step(self, part: str, step: Callable[[], None]) -> None:
        problem = ""
        try:
            step()
        except Failure as error:
            problem = str(error)
        if problem and problem not in self._problems.values():
            log.error("%s", problem)
        self._problems[part] = problem
