"""What the collector says of a host: the operator's name, tags and hold, and the audit's record.

Only the collector may write its topic, so a host can forge none of it.
"""

from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from idlecast.models.forecast import Count, Share
from idlecast.models.history import DAY, HOUR, MINUTE
from idlecast.protocol.messages import VERSION, Id

AUDITED_HORIZONS_S = (15 * MINUTE, HOUR, 4 * HOUR, 8 * HOUR, DAY)
MAX_TAGS = 16
MAX_NAME_LENGTH = 63
TAG_PATTERN = "[a-z0-9][a-z0-9._:=-]{0,62}"

HostName = Annotated[str, Meta(pattern="^[A-Za-z0-9._-]+$(?!\\n)", max_length=MAX_NAME_LENGTH)]
_DnsName = Annotated[str, Meta(pattern="^[A-Za-z0-9.-]+$(?!\\n)", max_length=MAX_NAME_LENGTH)]
Tag = Annotated[str, Meta(pattern=f"^{TAG_PATTERN}$(?!\\n)")]


class HorizonRecord(Struct, frozen=True):
    """How a host's promises to stay idle for `horizon_s` turned out. Recent ones weigh most in the shares.

    Its chances are multiplied by `factor`. `proof` rises from 0 to 1 as it keeps promises.
    """

    horizon_s: Count
    judged: Count
    promised: Share
    achieved: Share
    brier: Share
    factor: Share
    proof: Share


class Standing(Struct, frozen=True, kw_only=True):
    """Retained. `record` has the horizons at which a promise has been judged.

    A name with an underscore is in `full_name` instead of `name`, where released readers would refuse the whole
    standing for it, and so miss a hold.
    """

    version: int = VERSION
    host: Id
    name: _DnsName | None = None
    tags: Annotated[tuple[Tag, ...], Meta(max_length=MAX_TAGS)] = ()
    held: bool = False
    record: Annotated[tuple[HorizonRecord, ...], Meta(max_length=16)] = ()
    full_name: HostName | None = None

    def __post_init__(self) -> None:
        if self.name and "_" in self.name:
            force_setattr(self, "full_name", self.name)
            force_setattr(self, "name", None)
