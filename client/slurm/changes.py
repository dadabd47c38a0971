"""Decides what to change in Slurm, from its present state alone. So a restart changes nothing, and a miss is made up.

Each managed node has a *fence*: a reservation that begins when the node's forecast runs out and lasts a year. Slurm
starts only jobs whose time limit ends before it. A fence stands at a fixed time, so with no bridge to move it, the node
takes ever shorter jobs and then none.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from idlecast.client.slurm.commands import ClusterState, Node, Reservation, comma_lists
from idlecast.client.slurm.offers import Offer, Offers

REASON_PREFIX = "idlecast: "
"""Marks a drain as the bridge's own."""
_TOLERANCE_S = 60
_TOLERANCE_SHARE = 0.05
_LEAST_NOTICE_S = 10
"""Slurm refuses a start in the past, and refuses to move a reservation that has begun."""
_FENCE_LENGTH = "duration=365-0"


@dataclass
class Changes:
    fence_commands: list[str] = field(default_factory=list)
    drains: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Nodes by reason."""
    undrains: list[str] = field(default_factory=list)
    evictions: list[str] = field(default_factory=list)
    """Nodes whose jobs must leave."""
    managed: int = 0

    @property
    def is_urgent(self) -> bool:
        return bool(self.drains or self.evictions)

    def __bool__(self) -> bool:
        return self.is_urgent or bool(self.fence_commands or self.undrains)

    def drain_commands(self) -> list[str]:
        return [
            f'update nodename={names} state=drain reason="{REASON_PREFIX}{reason}"'
            for reason, nodes in self.drains.items()
            for names in comma_lists(nodes)
        ]

    def undrain_commands(self) -> list[str]:
        """`resume` would also bring back a node that is down."""
        return [f"update nodename={names} state=undrain" for names in comma_lists(self.undrains)]


def _fences_by_node(state: ClusterState, fleet: str) -> dict[str, list[Reservation]]:
    """Oldest first. The name ends in a serial number, as one that has begun can only be replaced."""
    fences = defaultdict(list)
    for reservation in state.reservations:
        stem, _, serial = reservation.name.rpartition("-")
        if stem == f"idlecast-{fleet}-{reservation.nodes}" and re.fullmatch(r"[0-9]+", serial):
            fences[reservation.nodes].append((int(serial), reservation))
    return {node: [fence for _, fence in sorted(numbered)] for node, numbered in fences.items()}


def _move_fence(node: str, fence: Reservation | None, wanted_s: float, fleet: str, now_s: float) -> str | None:
    """The command that puts it `wanted_s` from now; None if it is near enough."""
    start = f"starttime=now+{max(int(wanted_s), _LEAST_NOTICE_S)} {_FENCE_LENGTH}"
    serial = 1
    if fence is not None:
        left_s = max(fence.start_s - now_s, 0)
        if abs(left_s - wanted_s) <= max(_TOLERANCE_S, _TOLERANCE_SHARE * wanted_s):
            return None
        if left_s > _LEAST_NOTICE_S:
            return f"update reservationname={fence.name} {start}"
        serial += int(fence.name.rpartition("-")[2])
    # With `overlap`, it neither blocks an administrator's reservations nor is blocked by them.
    name = f"idlecast-{fleet}-{node}-{serial}"
    return f"create reservation reservationname={name} nodes={node} {start} users=root flags=ignore_jobs,overlap"


def _plan_node(changes: Changes, node: Node, offer: Offer, fences: list[Reservation], fleet: str, now_s: float) -> None:
    is_drained_by_us = node.is_drained and node.reason.startswith(REASON_PREFIX)
    # A drain would overwrite the reason, and we would later take the administrator's drain for our own.
    is_out_by_another = not is_drained_by_us and (node.is_drained or bool(node.reason))
    is_drained_for_this = is_drained_by_us and node.reason.startswith(f"{REASON_PREFIX}{offer.refusal}")
    if offer.refusal and not (is_drained_for_this or is_out_by_another):
        changes.drains[offer.refusal].append(node.name)
    if offer.evict and node.has_jobs:
        changes.evictions.append(node.name)

    move = None
    if not offer.refusal or is_out_by_another or not fences:  # else our drain keeps jobs off
        move = _move_fence(node.name, fences[-1] if fences else None, offer.longest_job_s, fleet, now_s)
    if move:
        changes.fence_commands.append(move)
    # Only what is seen to stand is relied on: a refused command must not leave a node open and unfenced.
    changes.fence_commands += [f"delete reservationname={replaced.name}" for replaced in fences[:-1]]
    if is_drained_by_us and not offer.refusal and not move:
        changes.undrains.append(node.name)


def plan_changes(state: ClusterState, offers: Offers, fleet: str, now_s: float) -> Changes:
    changes = Changes()
    fences = _fences_by_node(state, fleet)
    for node in state.nodes:
        if node.name.lower() in offers.by_name or node.name in fences:
            offer = offers.by_name.get(node.name.lower(), offers.for_nameless)
            _plan_node(changes, node, offer, fences.get(node.name, []), fleet, now_s)
            changes.managed += 1
    return changes
