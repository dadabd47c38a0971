"""What the sensors hand to the tracker."""

from msgspec import Struct


class ClockReading(Struct, frozen=True):
    """Every clock at once. `uptime_s` goes on through sleep and `awake_s` does not; neither ever steps."""

    wall_s: float
    uptime_s: float
    awake_s: float
    boot_id: str | None
    utc_offset_s: int = 0
    is_virtual: bool = False
    """In a virtual machine that is paused, even `uptime_s` stops."""


class Sample(Struct, frozen=True):
    """Owner load since the previous sample, None if it could not be measured.

    A `busy_cause`, which is a presence sensor's name or "quiet", makes the host busy whatever its load.
    """

    moment: ClockReading
    load_percent: float | None
    busy_cause: str | None = None
    paused: bool = False
    cpu_count: int = 1
