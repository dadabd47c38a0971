"""Placement in words, the same in the terminal and on the dashboard."""

from idlecast.fleet.job import Job
from idlecast.fleet.replicas import Replicas
from idlecast.runtime.durations import format_duration


def percent(share: float) -> str:
    """Never rounds a chance up to certainty."""
    if share > 0.999:
        return ">99.9%"
    return f"{share:.1%}".replace(".0%", "%") if share > 0.98 else f"{share:.0%}"


def replicas_sentence(replicas: Replicas) -> str:
    target = f"{replicas.target * 100:g}%"
    chance = percent(replicas.chance)
    if replicas.copies == 1:
        return (
            f"One copy is enough for {target}." if replicas.reached else f"{target} is out of reach: {chance} at best."
        )
    caveat = f"({percent(replicas.chance_if_independent)} if hosts failed independently)"
    if replicas.reached:
        return f"{replicas.copies} copies give a {chance} chance that one survives {caveat}."
    return f"{target} is out of reach: {replicas.copies} copies give {chance} {caveat}."


def stale_sentence(reason: str, for_s: float) -> str:
    return (
        f"The view of the fleet may be {format_duration(for_s)} out of date ({reason}). "
        "The chances include the risk that a host has turned busy in that time."
    )


def chance_words(job: Job) -> str:
    """What a placement's chances are of."""
    length = format_duration(job.duration_s)
    if job.deadline_s is not None:
        return f"{length} of idle time within {format_duration(job.deadline_s)}"
    if job.start is not None:
        return f"staying idle for {length} from {'their best' if job.wants_best_start else 'that'} start"
    return f"staying idle for {length}"
