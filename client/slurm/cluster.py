"""Slurm's nodes and reservations, as `scontrol --oneliner` shows them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from idlecast.models.history import DAY

YEAR_S = 365 * DAY
"""What Slurm makes of an unlimited job."""
FAR_AHEAD_S = 400 * DAY
"""A reservation that starts this far ahead is in no job's way, so it can serve as a note."""

_NAMES_A_LINE = 50
_OUT_OF_SERVICE = {"DRAIN", "DOWN", "FAIL"}
_OUT_OF_REACH = {"NOT_RESPONDING", "UNKNOWN", "FUTURE", "INVALID_REG", "REBOOT_REQUESTED", "REBOOT_ISSUED"}

ResourceCounts = tuple[tuple[str, int], ...]
"""Generic resources, such as GPUs, by name."""


class Node(NamedTuple):
    name: str
    aliases: tuple[str, ...] = ()
    """Its NodeHostName and NodeAddr."""
    state: frozenset[str] = frozenset()
    reason: str = ""
    """Why it is out of service."""
    partitions: frozenset[str] = frozenset()
    cpus: int = 1
    free_cpus: int = 1
    memory_mib: int = 1
    free_memory_mib: int = 1
    features: frozenset[str] = frozenset()
    resources: ResourceCounts = ()

    @property
    def is_empty(self) -> bool:
        """Slurm does not count suspended jobs."""
        return self.free_cpus >= self.cpus

    @property
    def is_out_of_service(self) -> bool:
        return bool(self.state & _OUT_OF_SERVICE)

    @property
    def takes_jobs(self) -> bool:
        return not (self.is_out_of_service or self.state & _OUT_OF_REACH)


class Reservation(NamedTuple):
    name: str
    nodes: frozenset[str]
    start_s: int
    end_s: int
    is_floating: bool = False
    """Its start stays the same time ahead, so it never begins."""


class ClusterState(NamedTuple):
    nodes: dict[str, Node]
    reservations: tuple[Reservation, ...]


def comma_lists(names: Sequence[str]) -> Iterator[str]:
    """Short enough for scontrol's line buffer."""
    for first in range(0, len(names), _NAMES_A_LINE):
        yield ",".join(names[first : first + _NAMES_A_LINE])


def _numbers(ranges: str) -> Iterator[str]:
    for first, last in re.findall(r"([0-9]+)(?:-([0-9]+))?", ranges):
        yield from (str(number).zfill(len(first)) for number in range(int(first), int(last or first) + 1))


@lru_cache(maxsize=4096)
def expand_nodes(node_list: str) -> frozenset[str]:
    """`pc[08-10],big` is pc08, pc09, pc10 and big."""
    names: set[str] = set()
    for pattern in re.findall(r"(?:\[[^]]*\]|[^,[])+", node_list.replace("(null)", "")):
        parts = re.split(r"\[([^]]*)\]", pattern)  # text and ranges in turn
        choices = [list(_numbers(part)) if place % 2 else [part] for place, part in enumerate(parts)]
        names.update(map("".join, product(*choices)))
    return frozenset(names)


@lru_cache(maxsize=256)
def resource_counts(text: str) -> ResourceCounts:
    """Of a node's `gpu:t4:2(S:0)` or a job's `gres/gpu:t4:1`. Those count both as `gpu` and as `gpu:t4`."""
    counts: Counter[str] = Counter()
    for resource in re.sub(r"\([^)]*\)|N/A|gres[:/]|:no_consume", "", text).split(","):
        if found := re.fullmatch(r"([^:=]+)(:[^:=]+)??(?:[:=]([0-9]+)([KMGTP]?))?", resource):
            name, model, count, unit = found.groups("")
            for key in {name, name + model}:
                counts[key] += int(count or 1) * 1024 ** " KMGTP".index(unit or " ")
    return tuple(sorted(counts.items()))


def _fields(line: str) -> dict[str, str]:
    """Free text comes last in a line, so the first of each name is Slurm's own."""
    return dict(reversed(re.findall(r"(?:^| )(\w+)=(\S*)", line)))


def _listed(text: str) -> frozenset[str]:
    return frozenset(text.split(",")) - {"", "(null)"}


def _node(line: str) -> Node:
    fields = _fields(line)
    cpus = int(fields.get("CPUEfctv") or fields["CPUTot"])
    memory_mib = int(fields["RealMemory"]) - int(fields.get("MemSpecLimit", 0))
    return Node(
        name=fields["NodeName"],
        aliases=(fields.get("NodeHostName", ""), fields.get("NodeAddr", "")),
        state=frozenset(re.findall("[A-Z_]+", fields["State"])),
        reason=line.partition(" Reason=")[2],
        partitions=_listed(fields.get("Partitions", "")),
        cpus=cpus,
        free_cpus=cpus - int(fields["CPUAlloc"]),
        memory_mib=memory_mib,
        free_memory_mib=memory_mib - int(fields["AllocMem"]),
        features=_listed(fields.get("AvailableFeatures", "")),
        resources=resource_counts(fields.get("Gres", "")),
    )


def _reservation(line: str) -> Reservation:
    fields = _fields(line)
    nodes = expand_nodes(fields["Nodes"])
    is_floating = "TIME_FLOAT" in fields["Flags"]
    return Reservation(fields["ReservationName"], nodes, int(fields["StartTime"]), int(fields["EndTime"]), is_floating)


def read_cluster(shown: str) -> ClusterState:
    lines = [line.removeprefix("scontrol: ") for line in shown.split("\n")]
    nodes = [_node(line) for line in lines if line.startswith("NodeName=")]
    reservations = tuple(_reservation(line) for line in lines if line.startswith("ReservationName="))
    return ClusterState({node.name: node for node in nodes}, reservations)
