"""Starts `nats-server`, restarts it when it dies, and reloads it when the logins change."""

import logging
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import msgspec
import psutil

from idlecast.collector.broker.logins import COLLECTOR, Login, editing_logins, logins_stamp, read_logins
from idlecast.collector.broker.nats_config import Listener, nats_config
from idlecast.protocol.access import Access
from idlecast.runtime.children import tied_to_parent
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import exclusive, hand_to_folder_owner, prepare_folder, write_private

log = logging.getLogger(__name__)

START_TIMEOUT_S = 300  # recovering a large store takes a while
STATE_FILE = "broker.json"
_STORE = "broker-store"


class BrokerState(msgspec.Struct, frozen=True):
    """What the latest broker of a data folder was started with, for the commands that run beside it."""

    listener: Listener
    pid: int
    logins_revision: int

    def process(self, folder: Path) -> psutil.Process | None:
        """The broker, if it still runs. Its command line proves that the id has not been reused."""
        with suppress(psutil.Error):
            if str(_config_path(folder)) in (process := psutil.Process(self.pid)).cmdline():
                return process
        return None


def _config_path(folder: Path) -> Path:
    return folder.resolve() / "broker.conf"


def read_state(folder: Path) -> BrokerState | None:
    try:
        return msgspec.json.decode((folder / STATE_FILE).read_bytes(), type=BrokerState)
    except (FileNotFoundError, msgspec.DecodeError):
        return None


def trusted_authority(folder: Path, listener: Listener) -> str | None:
    if not listener.secure:
        return None
    from idlecast.collector.broker.certificates import authority_pem  # needs the server extra

    return authority_pem(folder)


def collector_access(folder: Path, listener: Listener) -> Access:
    password = read_logins(folder).users[COLLECTOR].password
    return Access(listener.url(listener.local_host), COLLECTOR, password, trusted_authority(folder, listener))


def running_access(folder: Path) -> Access | None:
    state = read_state(folder)
    return collector_access(folder, state.listener) if state and state.process(folder) else None


def find_nats_server() -> str:
    program = shutil.which("nats-server") or shutil.which("nats-server", path=sysconfig.get_path("scripts"))
    if program is None:
        raise Failure("nats-server is not installed; install idlecast with its `server` extra, or give --broker")
    return program


def _claim_port(listener: Listener) -> Listener:
    try:
        family = socket.getaddrinfo(listener.host, listener.port)[0][0]
        with socket.create_server((listener.host, listener.port), family=family) as probe:
            return listener._replace(port=probe.getsockname()[1])
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise Failure(
            f"cannot listen for MQTT on {listener.host}:{listener.port} ({cause}); "
            "choose another with --mqtt-port, or use a running broker with --broker"
        ) from None


class EmbeddedBroker:
    """A context manager. Once entered, `access` is the collector's own login."""

    def __init__(self, folder: Path, listener: Listener) -> None:
        self.folder, self.listener = folder, listener
        self.pid = 0
        self._certificate = folder.resolve() / "broker-certificate.pem"
        self._stopping, self._settled = threading.Event(), threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="broker", daemon=True)
        self._last_lines: deque[str] = deque(maxlen=1)
        self._failure: Exception | None = None
        self._written_revision = 0
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._program = find_nats_server()
            self.listener.check()
            stack.enter_context(exclusive(prepare_folder(self.folder), "broker"))
            self._end_orphan()
            self.listener = _claim_port(self.listener)
            with editing_logins(self.folder) as logins:
                logins.users.setdefault(COLLECTOR, Login("collector", ""))
            if self.listener.secure:
                from idlecast.collector.broker.certificates import issue_server_certificate

                names = {self.listener.local_host, "localhost", self.listener.public_host or "localhost"}
                issue_server_certificate(self.folder, names, self._certificate)
            self.access = collector_access(self.folder, self.listener)
            self._supervisor.start()
            stack.callback(self._stop)
            if not self._settled.wait(START_TIMEOUT_S) or self._failure:
                raise Failure(f"the embedded broker did not start: {self._failure or 'it timed out'}")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _stop(self) -> None:
        self._stopping.set()
        self._supervisor.join()

    def _end_orphan(self) -> None:
        """Only Linux ends a child with its killed parent; elsewhere the next start does."""
        state = read_state(self.folder)
        if state and (orphan := state.process(self.folder)):
            with suppress(psutil.Error):
                orphan.kill()
                orphan.wait(5)

    def _write_config(self) -> None:
        self._stamp, logins = logins_stamp(self.folder), read_logins(self.folder)
        store = self.folder.resolve() / _STORE
        write_private(_config_path(self.folder), nats_config(self.listener, logins, store, self._certificate))
        self._written_revision = logins.revision

    def _supervise(self) -> None:
        pause_s = 0.1
        while not self._stopping.is_set():
            started_s = time.monotonic()
            try:
                self._run_once()
                problem: Exception = Failure("".join(self._last_lines))
            except (OSError, Failure) as error:
                problem = error
            if not self._settled.is_set():
                self._failure = problem
                self._settled.set()
                return
            if not self._stopping.is_set():
                log.warning("the embedded broker ended and is being restarted; its last words: %s", problem)
            pause_s = 0.1 if time.monotonic() - started_s > 3 else min(2 * pause_s, 10)
            self._stopping.wait(pause_s)

    def _run_once(self) -> None:
        self._write_config()
        child = subprocess.Popen(
            [self._program, "--config", str(_config_path(self.folder))],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            preexec_fn=tied_to_parent(),
            start_new_session=True,  # Ctrl-C must not end the broker before the agent has said goodbye
        )
        self.pid = child.pid
        taken_up = threading.Event()
        reader = threading.Thread(target=self._read_log, args=(child, taken_up), daemon=True)
        reader.start()
        try:
            while not self._stopping.wait(0.2) and child.poll() is None:
                if taken_up.is_set() and logins_stamp(self.folder) != self._stamp:
                    if sys.platform == "win32":
                        return  # no SIGHUP there: restart
                    taken_up.clear()
                    self._write_config()
                    child.send_signal(signal.SIGHUP)
        finally:
            child.terminate()
            with suppress(subprocess.TimeoutExpired):
                child.wait(10)
            child.kill()
            child.wait()
            reader.join()

    def _read_log(self, child: subprocess.Popen[str], taken_up: threading.Event) -> None:
        assert child.stderr is not None
        with child.stderr:
            for line in child.stderr:
                self._last_lines.append(line.strip().rpartition("] ")[2])
                if "[INF] Server is ready" in line or "[INF] Reloaded server configuration" in line:
                    with suppress(OSError):  # on a full disk the broker still serves
                        state = BrokerState(self.listener, child.pid, self._written_revision)
                        write_private(self.folder / STATE_FILE, msgspec.json.encode(state), durable=False)
                    taken_up.set()
                    self._settled.set()
                elif "[ERR] Failed to reload" in line:
                    log.error("broker: %s", self._last_lines[0])
                    child.terminate()  # a restart takes the change up


@contextmanager
def borrowed_broker(folder: Path) -> Iterator[Access]:
    """The folder's running broker or, if there is none, its store served on a spare loopback port for a while."""
    if access := running_access(folder):
        yield access
        return
    before = (folder / STATE_FILE).read_bytes()
    try:
        with EmbeddedBroker(folder, Listener(require_login=True)) as broker:
            yield broker.access
    finally:
        write_private(folder / STATE_FILE, before)  # tokens must go on naming the usual address
        for path in sorted((folder / _STORE).rglob("*")):
            hand_to_folder_owner(path)
