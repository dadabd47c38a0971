"""Plans the drains and fences that keep new jobs off nodes, from Slurm's present state alone. So a miss is made up.

Each managed node has a *fence*: a reservation that lasts a year, before which a job's time limit must end.

- A *closed* fence floats a few seconds ahead, and no limit is that short. It never begins, so nobody is charged for it.
- An *open* one stands at a fixed time. With no bridge to move it, the node takes ever shorter jobs and then none.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from idlecast.client.slurm.cluster import ClusterState, Node, Reservation, comma_lists

OUR_TEXT = "idlecast: "
"""Marks a drain's reason, or a job's comment, as the bridge's own."""
_CLOSED_AHEAD_S = 10
"""A floating fence cannot be moved. The bridge of 0.2.0 would try to, were it any further ahead."""
_LEAST_OPENING_S = 120
"""A nearer fence is closed instead, as it might begin before the bridge moves it."""
_EARLY_TOLERANCE_S = 60
_EARLY_TOLERANCE_SHARE = 0.05
_LATE_TOLERANCE_S = 10
"""A late fence would let jobs run into the owner's quiet hours."""
_LEAST_NOTICE_S = 10
"""Slurm refuses to move a reservation that has begun."""
_FENCE_LENGTH = "duration=365-0"


class Admission(NamedTuple):
    """What a node should take: with a `refusal` nothing, and otherwise any job with a limit of up to `open_s`."""

    refusal: str | None = None
    open_s: float = 0


class FenceChanges(NamedTuple):
    """Lines for scontrol."""

    drains: list[str]
    fences: list[str]
    undrains: list[str]


def fences_by_node(state: ClusterState, fleet: str) -> dict[str, list[Reservation]]:
    """Oldest first. The name ends in a serial number, as a fence is opened or closed only by replacing it."""
    fences = defaultdict(list)
    for reservation in state.reservations:
        stem, _, serial = reservation.name.rpartition("-")
        node = stem.removeprefix(f"idlecast-{fleet}-")
        if node != stem and reservation.nodes == {node} and serial.isdecimal():
            fences[node].append((int(serial), reservation))
    return {node: [fence for _, fence in sorted(numbered)] for node, numbered in fences.items()}


def _move_fence(node: str, fence: Reservation | None, open_s: float, fleet: str, now_s: float) -> str | None:
    """The command that puts it `open_s` from now; None if it is near enough."""
    closes = open_s < _LEAST_OPENING_S
    start = f"starttime=now+{_CLOSED_AHEAD_S if closes else int(open_s)} {_FENCE_LENGTH}"
    if fence and fence.is_floating and closes:
        return None
    if fence and not fence.is_floating and not closes:
        left_s = fence.start_s - now_s
        if -_LATE_TOLERANCE_S <= open_s - left_s <= max(_EARLY_TOLERANCE_S, _EARLY_TOLERANCE_SHARE * open_s):
            return None
        if left_s > _LEAST_NOTICE_S:
            return f"update reservationname={fence.name} {start}"
    serial = int(fence.name.rpartition("-")[2]) + 1 if fence else 1
    # With `overlap`, it neither blocks an administrator's reservations nor is blocked by them.
    flags = "ignore_jobs,overlap,time_float" if closes else "ignore_jobs,overlap"
    name = f"idlecast-{fleet}-{node}-{serial}"
    return f"create reservation reservationname={name} nodes={node} {start} users=root flags={flags}"


def _is_drained_by_us(node: Node) -> bool:
    return "DRAIN" in node.state and node.reason.startswith(OUR_TEXT)


def _needs_drain(node: Node, refusal: str) -> bool:
    if _is_drained_by_us(node):
        return not node.reason.startswith(f"{OUR_TEXT}{refusal}")
    # A drain would overwrite the reason, and we would later take the administrator's drain for our own.
    return not node.is_out_of_service


def plan_fences(state: ClusterState, wanted: Mapping[str, Admission], fleet: str, now_s: float) -> FenceChanges:
    """A refused node is both drained and closed, so that an administrator's `state=resume` lets no job in."""
    all_fences = fences_by_node(state, fleet)
    to_drain = defaultdict(list)
    to_undrain = []
    commands = []
    for name, (refusal, open_s) in wanted.items():
        node = state.nodes[name]
        fences = all_fences.get(name, [])
        if refusal and _needs_drain(node, refusal):
            to_drain[refusal].append(name)
        if move := _move_fence(name, fences[-1] if fences else None, 0 if refusal else open_s, fleet, now_s):
            commands.append(move)
        # Only what is seen to stand is relied on: a refused command must not leave a node open and unfenced.
        commands += [f"delete reservationname={replaced.name}" for replaced in fences[:-1]]
        if _is_drained_by_us(node) and not refusal and not move:
            to_undrain.append(name)
    drains = [
        f'update nodename={names} state=drain reason="{OUR_TEXT}{refusal}"'
        for refusal, nodes in to_drain.items()
        for names in comma_lists(nodes)
    ]
    # `resume` would also bring back a node that is down.
    return FenceChanges(
        drains, commands, [f"update nodename={names} state=undrain" for names in comma_lists(to_undrain)]
    )
