"""What a coordinator imports: a live view of a fleet, and the hosts on which to place jobs."""

from idlecast.client._fleet import Fleet
from idlecast.fleet.assignment import Allocation, Assignment
from idlecast.fleet.capacity import CapacityHour
from idlecast.fleet.events import Event
from idlecast.fleet.listing import HostSummary
from idlecast.fleet.placement import Pick, Placement
from idlecast.fleet.replicas import Replicas
from idlecast.runtime.errors import Failure

__all__ = [
    "Allocation",
    "Assignment",
    "CapacityHour",
    "Event",
    "Failure",
    "Fleet",
    "HostSummary",
    "Pick",
    "Placement",
    "Replicas",
]
