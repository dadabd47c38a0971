"""What the Slurm bridge reads of a `Fleet`, beyond its public surface."""

from collections.abc import Mapping

from idlecast.client._fleet import Fleet, verdicts_of, view_of
from idlecast.fleet.belief import Verdict


class LiveFleet:
    def __init__(self, fleet: Fleet) -> None:
        self.name = fleet.name
        self.view = view_of(fleet)
        self._fleet = fleet

    def verdicts(self, hosts: Mapping[str, str | None]) -> dict[str, Verdict]:
        return verdicts_of(self._fleet, hosts)
