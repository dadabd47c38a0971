"""An agent whose settings follow their file."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from idlecast.agent.agent import Agent
from idlecast.agent.daemon import Daemon
from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.settings import AgentSettings
from idlecast.cli.settings import unknown_variables
from idlecast.protocol.access import Access
from idlecast.runtime.errors import Failure, InputError

log = logging.getLogger(__name__)

Load = Callable[[], tuple[AgentSettings, Access]]
_Signature = tuple[int, int, int] | None


def _signature(path: Path) -> _Signature:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_ino, stat.st_size, stat.st_ctime_ns


class RunningAgent:
    """A context manager. `load` reads the settings afresh; its owner calls `watch` every second or two."""

    def __init__(self, file: Path, load: Load, host: str, *, own_broker: bool = False) -> None:
        self._file = file
        self._load = load
        self._host = host
        self._own_broker = own_broker
        self._last_seen = _signature(file)
        self._in_force = self._last_seen
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._start(*self._load())
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def watch(self) -> bool:
        """Whether the agent is at work."""
        signature = _signature(self._file)
        # An editor empties the file before it writes it, and an empty file means sharing everything.
        is_settled = signature == self._last_seen
        self._last_seen = signature
        if is_settled and signature != self._in_force:
            self._in_force = signature
            self._take_up_file()
        return self._daemon.watch()

    def _start(self, settings: AgentSettings, access: Access) -> None:
        agent = Agent(settings, self._host, access, own_broker=self._own_broker)
        agent.settings_problems = tuple(unknown_variables())
        self._daemon = self._stack.enter_context(Daemon(agent))
        log.info("host %s of fleet %s is publishing to %s", self._host, settings.fleet, access.url)

    def _take_up_file(self) -> None:
        agent = self._daemon.agent
        try:
            if self._in_force is None:
                raise InputError(f"{self._file} is gone; restart the agent if you want the defaults")
            settings, access = self._load()
            ResolvedSettings.of(settings)
        except (Failure, OSError) as error:
            self._report(f"{error}. The earlier settings stay in force")
            return
        old = agent.settings
        moved = settings.data_dir != old.data_dir
        settings = replace(settings, data_dir=old.data_dir)
        connection = (access, settings.fleet, settings.keepalive_s)
        if connection == (agent.publisher.connection.access, old.fleet, old.keepalive_s):
            self._daemon.reconfigure(settings)
        else:
            self._daemon.reconfigure(replace(settings, fleet=old.fleet))  # first, as its goodbye sends history
            self._stack.close()
            self._start(settings, access)
        log.info("took up the changed settings in %s", self._file)
        self._report("a change of data_dir needs a restart of the agent" if moved else None)

    def _report(self, problem: str | None) -> None:
        if problem:
            log.warning("%s", problem)
        agent = self._daemon.agent
        with agent.lock:
            agent.settings_problems = (*unknown_variables(), *filter(None, [problem]))
            agent.report()
