"""Reads and changes Slurm through its own commands, which handle its versions and its authentication."""

import logging
import os
import re
import secrets
import subprocess
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from idlecast.client.slurm.cluster import ClusterState, read_cluster
from idlecast.client.slurm.jobs import ACCOUNTING_FIELDS, QUEUE_FIELDS, EndedJob, SlurmJob, read_accounts, read_queue
from idlecast.runtime.errors import Failure

log = logging.getLogger(__name__)

_TIMEOUT_S = 60
_ACCOUNTS_SINCE = "now-14days"
# Inherited defaults such as SQUEUE_USERS would hide jobs, and SCANCEL_STATE would spare them.
_FILTER_VARIABLES = ("SQUEUE_", "SCONTROL_", "SCANCEL_", "SACCT_")


class SlurmConfig(NamedTuple):
    kill_wait_s: int
    books_memory: bool


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    return "; ".join(dict.fromkeys(done.stderr.splitlines()))[:500] or f"exit status {done.returncode}"


class Slurm:
    """A reading that fails raises `Failure`. A refused change is only logged, as the next reading shows what stands."""

    def __init__(self) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(_FILTER_VARIABLES)}
        self._environment = inherited | {"SLURM_TIME_FORMAT": "%s"}
        self._recent_refusals: deque[str] = deque(maxlen=20)

    def config(self) -> SlurmConfig:
        settings = dict(re.findall(r"^(\w+) += (\S*)", self._read("scontrol", "show", "config"), re.MULTILINE))
        return SlurmConfig(int(settings["KillWait"]), "MEMORY" in settings.get("SelectTypeParameters", ""))

    def cluster(self) -> ClusterState:
        return read_cluster(self._read("scontrol", "--all", "--oneliner", script="show reservation\nshow node\n"))

    def jobs(self, states: str) -> list[SlurmJob]:
        # Nobody can put a random separator in a field beforehand, and so make one row look like two.
        separator = f"|{secrets.token_hex(4)}|"
        columns = ",".join(f"{field}:{separator}" for field in QUEUE_FIELDS)
        options = ("--all", "--noheader", "--sort=i")
        shown = self._read("squeue", *options, "--array", f"--states={states}", f"--Format={columns}")
        exclusions = ""
        if f"{separator}PENDING{separator}" in shown:  # 22.05 shows the excluded nodes only in its other kind of format
            exclusions = self._read("squeue", *options, "--states=PENDING", f"--format=%A{separator}%x{separator}")
        return read_queue(shown, exclusions, separator)

    def accounts(self) -> list[EndedJob]:
        """From slurmdbd. The text log behind `sacct --completion` is not used, as a job's name can forge its lines."""
        options = ["--allusers", "--allocations", "--noheader", "--parsable2", f"--starttime={_ACCOUNTS_SINCE}"]
        return read_accounts(self._read("sacct", *options, f"--format={','.join(ACCOUNTING_FIELDS)}"))

    def run_script(self, lines: Sequence[str]) -> None:
        """Many changes in one run of scontrol. A refused one does not stop the rest."""
        if lines:
            self._note_refusal(self._run(["scontrol"], "".join(f"{line}\n" for line in lines)))

    def change(self, *command: str) -> None:
        """For a word with spaces in it, or one too long for a script."""
        self._note_refusal(self._run(command))

    def _note_refusal(self, done: subprocess.CompletedProcess[str]) -> None:
        if done.returncode and (complaint := _complaint(done)) not in list(self._recent_refusals):
            self._recent_refusals.append(complaint)
            log.warning("Slurm refused a change: %s", complaint)

    def _read(self, *command: str, script: str = "") -> str:
        done = self._run(command, script)
        if done.returncode:
            raise Failure(f"{command[0]} failed: {_complaint(done)}")
        return done.stdout

    def _run(self, command: Sequence[str], script: str = "") -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                command, input=script, capture_output=True, errors="replace", env=self._environment, timeout=_TIMEOUT_S
            )
        except FileNotFoundError:
            raise Failure(f"{command[0]} is not on PATH; run this where Slurm's commands are installed") from None
        except subprocess.TimeoutExpired:
            raise Failure(f"{command[0]} did not answer in {_TIMEOUT_S} s; is slurmctld running?") from None
