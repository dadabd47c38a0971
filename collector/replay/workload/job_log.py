"""The jobs of a log, whatever its format, and those of them that cannot be simulated."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from idlecast.collector.traces.text import printable

NEVER_RAN = "never ran"
MULTI_NODE = "ran on several nodes"
_IDS_NAMED = 5


class LoggedJob(NamedTuple):
    id: str
    user: str
    submit_s: int
    run_s: int
    limit_s: float
    """`math.inf` for none."""
    cores: int = 1
    is_local_time: bool = False
    """Whether `submit_s` is a wall-clock time that named no zone."""


@dataclass
class JobLog:
    jobs: list[LoggedJob] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Ids by reason, which completes "jobs that ..."."""

    def left_out_lines(self) -> list[str]:
        lines = []
        for reason, ids in self.left_out.items():
            named = ", ".join(map(printable, ids[:_IDS_NAMED]))
            more = f" and {len(ids) - _IDS_NAMED:,} more" if len(ids) > _IDS_NAMED else ""
            lines.append(f"{len(ids):,} job{'s' if len(ids) > 1 else ''} that {reason}: {named}{more}")
        return lines
