"""The tracker's verdict in plain words. These stay on this machine."""

from collections.abc import Iterable

from idlecast.agent.sensors.contract import PresenceSensor
from idlecast.agent.tracker import Reason
from idlecast.models.idle_rule import IdleRule

_WORDS: dict[Reason, str] = {
    "free": "owner load is {load}, within the limit of {busy:g}%",
    "load": "owner load is {load}; it is busy above {busy:g}%, and idle again after {calm:g} s at {idle:g}% or less",
    "calming": "owner load has fallen to {load}; it is idle again after {calm:g} s at {idle:g}% or less",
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
    load = "not measured" if load_percent is None else f"{load_percent:.0f}%"
    return _WORDS[reason].format(
        load=load, busy=rule.busy_above_percent, idle=rule.idle_below_percent, calm=rule.calm_s
    )
