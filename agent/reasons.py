"""The rule and the tracker's verdict in plain words. These stay on this machine."""

from collections.abc import Iterable

from idlecast.agent.policies import RuleSettings
from idlecast.agent.sensors.contract import PresenceSensor
from idlecast.agent.tracker import Reason
from idlecast.models.idle_rule import IdleRule

_WORDS: dict[Reason, str] = {
    "free": "owner load is {load}, within the limit of {busy:.3g}%",
    "grace": "owner load is {load}, but has been above {busy:.3g}% for less than {after:g} s",
    "load": "owner load is {load}; it is busy above {busy:.3g}%, and idle after {calm:g} s at {idle:.3g}% or less",
    "calming": "owner load has fallen to {load}; it is idle again after {calm:g} s at {idle:.3g}% or less",
    "quiet": "these are quiet hours",
    "starting": "the agent has just started",
    "woke": "the machine has just woken",
    "paused": "you paused it; `idlecast resume` ends the pause",
    "resumed": "the pause has just ended",
    "stalled": "the agent was kept from sampling",
    "blind": "the CPU counters cannot be read",
}


def explain(reason: Reason, load_percent: float | None, rule: IdleRule, sensors: Iterable[PresenceSensor]) -> str:
    for sensor in sensors:
        if sensor.name == reason:
            return sensor.reason
    if reason not in _WORDS:  # a sensor that was turned off since the last sample
        return "the settings have just changed"
    return _WORDS[reason].format(
        load="not measured" if load_percent is None else f"{load_percent:.0f}%",
        busy=rule.busy_above_percent,
        idle=rule.idle_below_percent,
        calm=rule.calm_s,
        after=rule.busy_after_s,
    )


def describe_rule(settings: RuleSettings, sensors: Iterable[PresenceSensor]) -> str:
    """One sentence, such as "Busy when load is above 25%, or on battery"."""
    load = f"when load{', niced work included,' if settings.count_niced_work else ''} is above"
    load += f" {settings.busy_above_percent:g}%"
    if settings.busy_above_cores:
        load += f" or {settings.busy_above_cores:g} {'core' if settings.busy_above_cores == 1 else 'cores'}"
    if settings.busy_after_s:
        load += f" for {settings.busy_after_s:g} s"
    conditions = [load, *(sensor.condition() for sensor in sensors)]
    if settings.quiet_hours:
        conditions.append("in quiet hours")
    if len(conditions) > 1:
        conditions[-1] = f"or {conditions[-1]}"
    return f"Busy {', '.join(conditions)}."
