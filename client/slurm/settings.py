"""What the administrator asked of the bridge."""

from typing import NamedTuple


class BridgeSettings(NamedTuple):
    min_chance: float
    partitions: frozenset[str] = frozenset()
    """Empty for all."""
    suspend_s: float = 0
    by_limit: bool = False

    def covers(self, partitions: frozenset[str]) -> bool:
        """Whether a job or a node of those partitions is the bridge's business."""
        return not self.partitions or bool(self.partitions & partitions)
