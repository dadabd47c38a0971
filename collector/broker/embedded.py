"""Starts `nats-server`, restarts it when it dies or stops working, and reloads it when the logins change."""

import errno
import logging
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import msgspec
import psutil

from idlecast.collector.broker.control import Control, ControlError
from idlecast.collector.broker.logins import COLLECTOR, Login, editing_logins, logins_stamp, read_logins
from idlecast.collector.broker.message_store import STORE_FOLDER, MessageStore
from idlecast.collector.broker.nats_config import Listener, WebSocketListener, local_address, nats_config
from idlecast.collector.broker.program import NatsProcess, find_nats_server
from idlecast.collector.broker.self_check import passes_self_check
from idlecast.protocol.access import Access
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import (
    exclusive,
    hand_to_folder_owner,
    overwrite,
    prepare_folder,
    why_unwritable,
    write_private,
)
from idlecast.runtime.settings import DEFAULT_KEEPALIVE_S

log = logging.getLogger(__name__)

START_TIMEOUT_S = 300  # recovering a large store takes a while
STATE_FILE = "broker.json"
FAILED_CHECKS_UNTIL_RESTART = 2
USELESS_RESTARTS_UNTIL_NEW_STORE = 3
SUSPENSION_S = 600
_STORE_CHECKED_EVERY_S = 1
_KEEPALIVES_UNTIL_CURED = 10


class BrokerState(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the latest broker of a data folder was started with, for the commands that run beside it."""

    listener: Listener
    pid: int
    logins_revision: int
    websocket: WebSocketListener | None = None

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


def trusted_authority(folder: Path, listener: Listener, websocket: WebSocketListener | None = None) -> str | None:
    if not listener.secure and websocket is None:
        return None
    from idlecast.collector.broker.certificates import authority_pem  # needs the server extra

    return authority_pem(folder)


def collector_access(folder: Path, listener: Listener) -> Access:
    password = read_logins(folder).users[COLLECTOR].password
    return Access(listener.url(listener.local_host), COLLECTOR, password, trusted_authority(folder, listener))


def running_access(folder: Path) -> Access | None:
    state = read_state(folder)
    return collector_access(folder, state.listener) if state and state.process(folder) else None


def _bind(host: str, port: int, purpose: str, fix: str) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.getaddrinfo(host, port)[0][0])
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        if error.errno == errno.EACCES and sys.platform == "linux":
            fix = f"a port below 1024 needs CAP_NET_BIND_SERVICE (see docs/operations.md); or {fix}"
        raise Failure(f"cannot listen for {purpose} on {host}:{port} ({cause}); {fix}") from None


class EmbeddedBroker:
    """A context manager. Once entered, `access` is the collector's own login."""

    def __init__(
        self,
        folder: Path,
        listener: Listener,
        keepalive_s: int = DEFAULT_KEEPALIVE_S,
        websocket: WebSocketListener | None = None,
    ) -> None:
        self.folder = folder
        self.listener = listener
        self.websocket = websocket
        self.pid = 0
        self.problem: str | None = None
        self._keepalive_s = keepalive_s
        self._certificate = folder.resolve() / "broker-certificate.pem"
        self._store = MessageStore(folder)
        self._stopping = threading.Event()
        self._settled = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="broker", daemon=True)
        self._run: NatsProcess | None = None
        self._failure: str | None = None
        self._written_config = b""
        self._written_revision = 0
        self._useless_restarts = 0
        self._restarts_asked = 0
        """In a row. They are counted apart, as a damaged session passes `_check`, which logs in as a newcomer."""
        self._hosts: set[str] = set()
        self._suspended_until: dict[str, float] = {}
        self._written_suspensions: set[str] = set()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._program = find_nats_server()
            self.listener.check(self.websocket)
            stack.enter_context(exclusive(prepare_folder(self.folder), "broker"))
            self._end_orphan()
            self._claim_ports()
            with editing_logins(self.folder) as logins:
                logins.users.setdefault(COLLECTOR, Login("collector", ""))
            if self.listener.secure or self.websocket:
                from idlecast.collector.broker.certificates import issue_server_certificate

                names = {self.listener.local_host, "localhost", self.listener.public_host or "localhost"}
                if self.websocket:
                    names.add(local_address(self.websocket.host))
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

    def restart(self, cause: str) -> None:
        """For a fault seen from outside. A broker that has only just started is not the one that caused it."""
        run = self._run
        if run and run.ready_at and not run.fault:
            keepalives = (time.monotonic() - run.ready_at) / self._keepalive_s
            if keepalives > 1:
                self._restarts_asked = 1 if keepalives > _KEEPALIVES_UNTIL_CURED else self._restarts_asked + 1
                run.fault = cause

    def suspend(self, host: str) -> bool:
        """Shuts a host's login out for a while, as NATS cannot slow one down. False if it has none, or is out."""
        if host in self._suspended_until or host not in self._hosts:
            return False
        self._suspended_until[host] = time.monotonic() + SUSPENSION_S
        return True

    def _suspensions(self) -> set[str]:
        for host, until in self._suspended_until.copy().items():
            if until <= time.monotonic():
                del self._suspended_until[host]
        return set(self._suspended_until)

    def _claim_ports(self) -> None:
        """Turns each port 0 into a free port, and fails clearly on one that cannot be had."""
        fix = "choose another with --mqtt-port, or use a running broker with --broker"
        with _bind(self.listener.host, self.listener.port, "MQTT", fix) as mqtt_probe:
            self.listener = self.listener._replace(port=mqtt_probe.getsockname()[1])
            if websocket := self.websocket:
                with _bind(websocket.host, websocket.port, "WebSockets", "choose another with --wss-port") as probe:
                    self.websocket = msgspec.structs.replace(websocket, port=probe.getsockname()[1])

    def _stop(self) -> None:
        self._stopping.set()
        self._supervisor.join()
        self._store.close()

    def _end_orphan(self) -> None:
        """Only Linux ends a child with its killed parent; elsewhere the next start does."""
        state = read_state(self.folder)
        if state and (orphan := state.process(self.folder)):
            with suppress(psutil.Error):
                orphan.kill()
                orphan.wait(5)

    def _write_config(self, suspensions: set[str]) -> None:
        stamp = logins_stamp(self.folder)
        logins = read_logins(self.folder)
        self._hosts = {name for name, login in logins.users.items() if login.role == "host"}
        logins.users = {name: login for name, login in logins.users.items() if name not in suspensions}
        config = nats_config(self.listener, logins, self._certificate, self.websocket)
        if config != self._written_config or not _config_path(self.folder).exists():  # a restart needs no disk space
            write_private(_config_path(self.folder), config)
        self._stamp = stamp
        self._written_config = config
        self._written_suspensions = suspensions
        self._written_revision = logins.revision

    def _supervise(self) -> None:
        pause_s = 0.1
        while not self._stopping.is_set():
            started_s = time.monotonic()
            try:
                cause = self._run_once()
            except (OSError, Failure) as error:
                cause = str(error)
            if not self._settled.is_set():
                self._failure = cause
                self._settled.set()
                return
            if not self._stopping.is_set():
                self.problem = f"the embedded broker is being restarted: {cause}"
                log.warning("%s", self.problem)
            pause_s = 0.1 if time.monotonic() - started_s > 3 else min(2 * pause_s, 10)
            self._stopping.wait(pause_s)

    def _run_once(self) -> str:
        """Returns why the broker ended."""
        self._write_config(self._written_suspensions)
        self._store.place()
        if max(self._useless_restarts, self._restarts_asked) >= USELESS_RESTARTS_UNTIL_NEW_STORE:
            self._useless_restarts = self._restarts_asked = 0
            self._store.set_aside()
        run = self._run = NatsProcess(self._program, _config_path(self.folder), self._store.path)
        self.pid = run.child.pid
        try:
            if control := self._await_ready(run):
                self._follow(run, control)
        finally:
            cause = run.end()
        self._useless_restarts += run.fault is not None
        return cause

    def _is_over(self, run: NatsProcess) -> bool:
        return self._stopping.is_set() or run.child.poll() is not None or run.fault is not None

    def _await_ready(self, run: NatsProcess) -> Control | None:
        started_at = store_checked_at = time.monotonic()
        while not self._is_over(run):
            if port := run.control_port():
                run.ready_at = time.monotonic()
                return Control(port, give_up=lambda: self._is_over(run))
            if time.monotonic() - started_at > START_TIMEOUT_S:
                run.fault = "it does not become ready"
            elif time.monotonic() - store_checked_at >= _STORE_CHECKED_EVERY_S:
                store_checked_at = time.monotonic()
                run.fault = why_unwritable(self._store.path.parent)  # then it could never say that it is ready
            self._stopping.wait(0.02)
        return None

    def _follow(self, run: NatsProcess, control: Control) -> None:
        """Keeps the broker's logins and its state file up to date, and watches its store, until it ends or must."""
        threading.Thread(target=self._check, args=(run,), name="broker check", daemon=True).start()
        with suppress(ControlError):  # a new store has no sessions
            control.narrow_old_sessions()
        self._note(run)
        self.problem = None
        self._settled.set()
        are_streams_limited = False
        store_checked_at = time.monotonic()
        while not self._stopping.wait(0.1) and not self._is_over(run):
            self._update_logins(run, control)
            with suppress(ControlError):  # whether a silent broker is dead or only busy is for `_check` to say
                if time.monotonic() - store_checked_at >= _STORE_CHECKED_EVERY_S:
                    store_checked_at = time.monotonic()
                    if fault := control.store_fault():
                        run.fault = fault
                are_streams_limited = are_streams_limited or control.limit_streams()

    def _update_logins(self, run: NatsProcess, control: Control) -> None:
        suspensions = self._suspensions()
        if logins_stamp(self.folder) == self._stamp and suspensions == self._written_suspensions:
            return
        config_before = self._written_config
        try:
            self._write_config(suspensions)
        except OSError:  # on a full disk the broker goes on with the logins that it has, until there is room
            self._stopping.wait(1)
            return
        try:
            if self._written_config != config_before:
                control.reload()
        except ControlError as error:
            if not self._is_over(run):
                run.fault = f"it did not take up the new logins: {error}"
        else:
            self._note(run)

    def _note(self, run: NatsProcess) -> None:
        state = BrokerState(self.listener, run.child.pid, self._written_revision, self.websocket)
        path = self.folder / STATE_FILE
        content = msgspec.json.encode(state)
        try:
            write_private(path, content, durable=False)
        except OSError:
            with suppress(OSError):  # on a full disk the broker still serves
                overwrite(path, content)

    def _check(self, run: NatsProcess) -> None:
        failures = 0
        while not run.ending.wait(self._keepalive_s / 2):
            # A broker that is only overloaded must not be restarted over and over.
            within_s = self._keepalive_s * 2**self._useless_restarts
            if passes_self_check(self.access, within_s, give_up=run.ending):
                failures = 0
                self._useless_restarts = 0
                self.problem = None
                if self._store.can_return():
                    run.fault = "its messages are moving back to the data folder"
            elif not run.ending.is_set():
                failures += 1
                self.problem = "the embedded broker does not serve new connections"
                if failures >= FAILED_CHECKS_UNTIL_RESTART:
                    run.fault = "it does not serve new connections"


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
        for path in sorted((folder / STORE_FOLDER).rglob("*")):
            hand_to_folder_owner(path)
