"""What the sensors hand to the tracker."""

from typing import Literal

from msgspec import Struct

Veto = Literal["battery", "keyboard", "quiet"]


class Moment(Struct, frozen=True):
    """Every clock at once. `uptime_s` goes on through sleep and `awake_s` does not; neither ever steps."""

    wall_s: float
    uptime_s: float
    awake_s: float
    boot_id: str | None
    utc_offset_s: int = 0


class Reading(Struct, frozen=True):
    """Owner load since the previous reading, None if it could not be measured. A `veto` makes the host busy."""

    moment: Moment
    load_percent: float | None
    veto: Veto | None = None
    paused: bool = False
