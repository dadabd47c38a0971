"""What busy means on this host: the volunteer's settings, over the defaults that their policy supplies."""

from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace

from idlecast.agent.settings import AgentSettings, SessionScope
from idlecast.models.idle_rule import POLICY_RULES, IdleRule, Policy

# Beside the load limits of `POLICY_RULES`. What a policy does not name keeps its default in `RuleSettings`.
_SENSOR_DEFAULTS: dict[Policy, dict[str, Any]] = {
    "cpu": {},
    "desktop": {"keyboard_idle_s": 300.0, "busy_on_gpu": True, "detect_guests": True},
    "lab": {"busy_sessions": "local", "detect_guests": True},
}


class RuleSettings(Struct, frozen=True, kw_only=True):
    """Every setting that bears on what busy means, none left open. The defaults are those of the policy `cpu`."""

    policy: Policy = "cpu"
    busy_above_percent: float = IdleRule.busy_above_percent
    idle_below_percent: float = IdleRule.idle_below_percent
    calm_s: float = IdleRule.calm_s
    busy_after_s: float = IdleRule.busy_after_s
    busy_above_cores: float = IdleRule.busy_above_cores
    count_niced_work: bool = False
    busy_on_battery: bool = True
    keyboard_idle_s: float = 0.0
    busy_sessions: SessionScope = "none"
    busy_on_gpu: bool = False
    busy_above_gpu_percent: float = 25.0
    busy_on_sound: bool = False
    busy_processes: tuple[str, ...] = ()
    quiet_hours: tuple[str, ...] = ()
    detect_guests: bool = False
    guest_cgroups: tuple[str, ...] = ()
    guest_users: tuple[str, ...] = ()
    guest_processes: tuple[str, ...] = ()

    @classmethod
    def of(cls, settings: AgentSettings) -> Self:
        load_rule = POLICY_RULES[settings.policy].above(settings.busy_above_percent)
        defaults = cls(
            idle_below_percent=load_rule.idle_below_percent,
            busy_after_s=load_rule.busy_after_s,
            busy_above_cores=load_rule.busy_above_cores,
            **_SENSOR_DEFAULTS[settings.policy],
        )
        given = {name: getattr(settings, name) for name in cls.__struct_fields__}
        return replace(defaults, **{name: value for name, value in given.items() if value is not None})

    def load_rule(self) -> IdleRule:
        return IdleRule(
            self.busy_above_percent, self.idle_below_percent, self.calm_s, self.busy_after_s, self.busy_above_cores
        )
