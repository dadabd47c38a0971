"""The settings as the objects that act on them. Building it checks what their types alone cannot."""

from typing import NamedTuple, Self

from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.settings import AgentSettings
from idlecast.models.brevik.bounds import METHODS
from idlecast.models.forecaster import Forecaster
from idlecast.models.idle_rule import IdleRule
from idlecast.models.registry import names
from idlecast.protocol.topics import REPLAY_PREFIX, is_replayed
from idlecast.runtime.errors import InputError


class ResolvedSettings(NamedTuple):
    rule: IdleRule
    quiet: QuietHours
    forecaster: Forecaster

    @classmethod
    def of(cls, settings: AgentSettings) -> Self:
        for key, choices in (("model", names("state")), ("load_model", names("load")), ("bound_method", METHODS)):
            if getattr(settings, key) not in choices:
                raise InputError(f"{key}: there is no {getattr(settings, key)!r}; choose from {', '.join(choices)}")
        if is_replayed(settings.fleet):
            raise InputError(f"fleet: names that start with {REPLAY_PREFIX} are for replayed fleets; choose another")
        busy = settings.busy_above_percent
        idle = settings.idle_below_percent
        return cls(
            IdleRule(busy, IdleRule.above(busy).idle_below_percent if idle is None else idle, settings.calm_s),
            QuietHours(settings.quiet_hours),
            Forecaster(
                settings.model,
                settings.load_model,
                settings.bound_method,
                settings.bound_quantile,
                settings.bound_confidence,
            ),
        )
