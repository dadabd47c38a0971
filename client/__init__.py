"""What a coordinator imports: a live view of a fleet, and the hosts on which to place a job."""

from idlecast.client._fleet import Fleet
from idlecast.fleet.capacity import CapacityHour
from idlecast.fleet.placement import Pick, Placement
from idlecast.fleet.replicas import Replicas
from idlecast.runtime.errors import Failure

__all__ = ["CapacityHour", "Failure", "Fleet", "Pick", "Placement", "Replicas"]
