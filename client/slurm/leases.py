"""Keeps two bridges from managing one node, even from two machines.

Each bridge keeps a *lease*: a reservation of the nodes that it wants, too far ahead to be in any job's way. The lease's
start tells when it was last renewed. A node belongs to the oldest live lease that names it, so a second bridge stands
by, and takes over when the first has gone.
"""

import os
import re
import socket
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from idlecast.client.slurm.cluster import FAR_AHEAD_S, Reservation

LEASE_S = 30
_RENEW_AFTER_S = 8
_NAME = re.compile(r"idlecast\.bridge\.([0-9]+)\.([0-9a-f]+)\.([0-9]+)\..*")


class _Lease(NamedTuple):
    since_ms: int
    machine: str
    pid: int
    reservation: Reservation

    def age_s(self, now_s: float) -> float:
        return now_s - (self.reservation.start_s - FAR_AHEAD_S)


def _machine() -> str:
    """Equal only where process ids mean the same, which a host name alone does not tell in a container."""
    identity = socket.gethostname()
    with suppress(OSError):
        identity += Path("/proc/sys/kernel/random/boot_id").read_text() + str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(identity.encode()):x}"


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return psutil.pid_exists(pid)


class Leases:
    """All bridges' leases, as this process sees them in one reading of Slurm."""

    def __init__(self, reservations: Sequence[Reservation], now_s: float) -> None:
        self._now_s = now_s
        self._machine = _machine()
        named = ((_NAME.fullmatch(reservation.name), reservation) for reservation in reservations)
        leases = sorted(_Lease(int(name[1]), name[2], int(name[3]), held) for name, held in named if name)
        live = [lease for lease in leases if self._is_live(lease)]
        self._dead = [lease for lease in leases if lease not in live]
        self._own = next((lease for lease in live if (lease.machine, lease.pid) == (self._machine, os.getpid())), None)
        self._others = [lease for lease in live if lease != self._own]

    def held_by_elders(self) -> dict[str, str]:
        """The nodes that are another bridge's, each with the name of its lease."""
        elders = [lease for lease in self._others if self._own is None or lease < self._own]
        return {node: lease.reservation.name for lease in reversed(elders) for node in lease.reservation.nodes}

    def wanted_by_others(self) -> set[str]:
        return {node for lease in self._others for node in lease.reservation.nodes}

    def renewals(self, nodes: Collection[str]) -> list[list[str]]:
        """The arguments of each scontrol command that is due. With no nodes, the lease is given up."""
        ended = [*self._dead, self._own] if self._own and not nodes else self._dead
        commands = [["delete", f"reservationname={lease.reservation.name}"] for lease in ended]
        if not nodes:
            return commands
        terms = [f"nodes={','.join(sorted(nodes))}", f"starttime=now+{FAR_AHEAD_S}", "duration=1"]
        if self._own is None:
            host = re.sub("[^A-Za-z0-9-].*", "", socket.gethostname())
            name = f"idlecast.bridge.{int(self._now_s * 1000)}.{self._machine}.{os.getpid()}.{host}"
            terms += ["users=root", "flags=ignore_jobs,overlap"]
            commands.append(["create", "reservation", f"reservationname={name}", *terms])
        elif self._own.age_s(self._now_s) >= _RENEW_AFTER_S or self._own.reservation.nodes != set(nodes):
            commands.append(["update", f"reservationname={self._own.reservation.name}", *terms])
        return commands

    def _is_live(self, lease: _Lease) -> bool:
        """A bridge that is started again on its own machine need not wait for its old lease to run out."""
        return lease.age_s(self._now_s) < LEASE_S and (lease.machine != self._machine or _is_running(lease.pid))
