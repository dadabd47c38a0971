"""Runs a command at the lowest priority, passes signals on to it, and suspends it while the host is not free."""

import os
import resource
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from idlecast.agent.guest_job.process_tree import ProcessTree

POLL_EVERY_S = 0.5
TIME_TO_EXIT_S = 5
"""For this long after a signal to end, a job runs whatever the host's state: a suspended one could not act on it."""
_ENDING_SIGNALS = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
_OTHER_SIGNALS = {signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGWINCH}
_SENT_BY_KERNEL = 0x80  # SI_KERNEL
_LOWEST_NICE = 19


def _original_environment() -> dict[bytes, bytes]:
    """Without what this process has set since, such as the limit of one thread for numerical libraries."""
    entries = (entry.partition(b"=") for entry in Path("/proc/self/environ").read_bytes().split(b"\0"))
    return {name: value for name, equals, value in entries if name and equals}


def _start(command: Sequence[str], signal_mask: set[int | signal.Signals]) -> subprocess.Popen[bytes]:
    def become_guest() -> None:
        os.setpriority(os.PRIO_PROCESS, 0, _LOWEST_NICE)
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))  # by which every policy knows a guest
        with suppress(OSError, psutil.Error):  # some sandboxes have no I/O priorities
            psutil.Process().ionice(psutil.IOPRIO_CLASS_IDLE)
        signal.pthread_sigmask(signal.SIG_SETMASK, signal_mask)

    # It stays in our process group, and so keeps the terminal.
    return subprocess.Popen(command, env=_original_environment(), close_fds=False, preexec_fn=become_guest)


def _reap(job: subprocess.Popen[bytes], tree: ProcessTree) -> None:
    """Orphans of the job become our children too."""
    with suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended
            if pid == job.pid:
                job.returncode = os.waitstatus_to_exitcode(status)
            tree.child_ended(pid)


def _reached_the_job_too(received: signal.struct_siginfo) -> bool:
    """A terminal signals its whole foreground group, except that it hangs up on the session's leader alone."""
    is_for_leader = received.si_signo == signal.SIGHUP and os.getsid(0) == os.getpid()
    return received.si_code == _SENT_BY_KERNEL and not is_for_leader


def supervise(command: Sequence[str], why_not_free: Callable[[], str | None], say: Callable[[str], None]) -> int:
    """The job's exit status, or minus the signal that ended it."""
    passed_on = {number for number in _ENDING_SIGNALS | _OTHER_SIGNALS if signal.getsignal(number) != signal.SIG_IGN}
    awaited = passed_on | {signal.SIGCHLD}
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # were it ignored, the exit status would be lost
    signal_mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    for number in passed_on:  # a numerical library's thread may take one, as only this thread blocks them
        signal.signal(number, lambda taken, _: signal.raise_signal(taken))
    tree = ProcessTree()
    job = _start(command, signal_mask)
    is_suspended = False
    unstoppable_told = False
    runs_until = 0.0
    try:
        while job.returncode is None:
            obstacle = why_not_free() if time.monotonic() >= runs_until else None
            if obstacle:
                tree.suspend()
            else:
                tree.resume()
            if is_suspended != bool(obstacle):
                is_suspended = bool(obstacle)
                say(f"suspended: {obstacle}" if obstacle else "resumed")
            if tree.unstoppable and not unstoppable_told:
                unstoppable_told = True
                say("a part of the job runs as another user, and cannot be suspended")
            received = signal.sigtimedwait(awaited, POLL_EVERY_S)
            if received and received.si_signo in passed_on:
                if not _reached_the_job_too(received):
                    with suppress(PermissionError):
                        os.kill(job.pid, received.si_signo)
                if received.si_signo in _ENDING_SIGNALS:
                    runs_until = time.monotonic() + TIME_TO_EXIT_S
            _reap(job, tree)
    finally:
        tree.resume()
    return job.returncode


def exit_as(status: int) -> NoReturn:
    """A job's death by a signal is repeated, so that a shell sees it and a script stops at Ctrl-C."""
    if status < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {-status})
        signal.raise_signal(-status)
    raise SystemExit(status)
