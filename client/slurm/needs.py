"""Which nodes could run a job. Slurm has the last word, so a mistake here costs time and breaks no rule."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cache

from idlecast.client.slurm.cluster import YEAR_S, Node, Reservation, ResourceCounts
from idlecast.client.slurm.jobs import Needs


def _has_features(node: Node, constraint: str) -> bool:
    """Slurm reads one such as `(a&b)|c` from left to right. With counts, as in `[a*2&b*1]`, any one will do."""
    if "*" in constraint:
        constraint = re.sub("[&,]", "|", re.sub(r"\*[0-9]+", "", constraint))
    outer = []
    holds, operator = True, "&"
    for word in re.findall(r"[][()&|,]|[^][()&|,]+", constraint):
        if word in ("&", ",", "|"):
            operator = word
        elif word in ("(", "["):
            outer.append((holds, operator))
            holds, operator = True, "&"
        else:
            is_met = word in node.features
            if word in (")", "]") and outer:
                is_met, (holds, operator) = holds, outer.pop()
            holds = (holds or is_met) if operator == "|" else (holds and is_met)
    return holds


def _has_resources(node: Node, wanted: ResourceCounts) -> bool:
    return all(dict(node.resources).get(name, 0) >= count for name, count in wanted)


class NodeFinder:
    """For one reading of Slurm. Nodes are numbered by their places in `nodes`.

    `bookings` are other people's reservations. Slurm itself would let a job with a pass run into them.
    """

    def __init__(self, nodes: Sequence[Node], bookings: Iterable[Reservation], now_s: float) -> None:
        self.nodes = nodes
        self.numbers = {node.name: number for number, node in enumerate(nodes)}
        self._bookings = sorted(
            (booking.start_s - now_s, self.numbered(booking.nodes)) for booking in bookings if booking.end_s > now_s
        )
        self._booked_in_s = [in_s for in_s, _ in self._bookings]
        # Thousands of jobs have a few kinds of needs between them.
        self._equipped = cache(self._find_equipped)
        self._allowed = cache(self._find_allowed)
        self.cpu_counts = cache(self._find_cpu_counts)

    def numbered(self, names: Iterable[str]) -> frozenset[int]:
        return frozenset(self.numbers[name] for name in names if name in self.numbers)

    def allowed(self, needs: Needs) -> frozenset[int]:
        """By all but its CPUs and memory."""
        equipped = self._equipped(needs.partitions, needs.features, needs.resources)
        only = needs.required_nodes if len(needs.required_nodes) >= needs.nodes else frozenset()
        bookings_met = bisect_left(self._booked_in_s, min(needs.limit_s, YEAR_S))
        return self._allowed(equipped, only, needs.excluded_nodes, bookings_met)

    def _find_equipped(self, partitions: frozenset[str], features: str, resources: ResourceCounts) -> frozenset[int]:
        return frozenset(
            number
            for number, node in enumerate(self.nodes)
            if node.partitions & partitions and _has_resources(node, resources) and _has_features(node, features)
        )

    def _find_allowed(
        self, equipped: frozenset[int], only: frozenset[str], excluded: frozenset[str], bookings_met: int
    ) -> frozenset[int]:
        allowed = equipped & self.numbered(only) if only else equipped
        return allowed.difference(self.numbered(excluded), *(booked for _, booked in self._bookings[:bookings_met]))

    def _find_cpu_counts(self, numbers: frozenset[int]) -> list[int]:
        """The sizes that those nodes come in, smallest first."""
        return sorted({self.nodes[number].cpus for number in numbers})
