"""What becomes of a job that has started, as its host's owner comes and goes."""

from typing import Literal

JobAction = Literal["run", "suspend", "evict"]


def job_action(host_state: str, suspended_for_s: float, suspend_s: float, short_of_memory: bool = False) -> JobAction:
    """`suspended_for_s` is 0 for a running job, and `suspend_s` is 0 where jobs are never suspended.

    Only a host that is known to be on keeps a suspended job. One that is off or lost may not come back with it.
    """
    if host_state == "idle":
        return "run"
    if host_state in ("busy", "paused") and suspended_for_s < suspend_s and not short_of_memory:
        return "suspend"
    return "evict"
