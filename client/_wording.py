"""Placement in words, the same in the terminal and on the dashboard."""

from idlecast.client._placement import Replicas


def percent(share: float) -> str:
    """Never rounds a chance up to certainty."""
    if share > 0.999:
        return ">99.9%"
    return f"{share:.1%}".replace(".0%", "%") if share > 0.98 else f"{share:.0%}"


def replicas_sentence(replicas: Replicas) -> str:
    target, chance = f"{replicas.target * 100:g}%", percent(replicas.chance)
    if replicas.copies == 1:
        outcome = f"One copy survives with a chance of {chance}"
    else:
        outcome = (
            f"Of {replicas.copies} copies, one survives with a chance of {chance} "
            f"({percent(replicas.chance_if_independent)} if hosts failed independently)"
        )
    return f"{outcome}, which reaches {target}." if replicas.reached else f"{outcome}. {target} is out of reach now."
