"""Which enrolled host each of Slurm's nodes is. Case is ignored, as in all host names."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from idlecast.client.slurm.cluster import Node


def _is_short_for(one: str, other: str) -> bool:
    """pc1 is short for pc1.lab.example. But pc1.a.example and pc1.b.example are two machines."""
    return one.startswith(f"{other}.") or other.startswith(f"{one}.")


def match_nodes(nodes: Collection[Node], names: Collection[str]) -> Mapping[str, list[str]]:
    """The enrolled names, given in lower case, that fit each node. A node that none fits is left out.

    A node's own name counts first, then its NodeHostName and NodeAddr, and last any of those with or without a domain.
    """
    spellings = {node.name: [spelling.lower() for spelling in (node.name, *node.aliases)] for node in nodes}
    matches = {}
    for node, spelled in spellings.items():
        if exact := next((spelling for spelling in spelled if spelling in names), None):
            matches[node] = [exact]

    left_by_first_label = defaultdict(list)
    for name in set(names).difference(*matches.values()):
        left_by_first_label[name.partition(".")[0]].append(name)
    for node in spellings.keys() - matches.keys():
        near = {
            name
            for spelling in spellings[node]
            for name in left_by_first_label.get(spelling.partition(".")[0], ())
            if _is_short_for(name, spelling)
        }
        if near:
            matches[node] = sorted(near)
    return matches
