"""The settings as the objects that act on them. Building it checks what their types alone cannot."""

from typing import NamedTuple, Self

from idlecast.agent.policies import RuleSettings
from idlecast.agent.quiet_hours import QuietHours
from idlecast.agent.settings import AgentSettings
from idlecast.models.brevik.bounds import METHODS
from idlecast.models.contract import Kind
from idlecast.models.forecaster import Forecaster
from idlecast.models.idle_rule import IdleRule
from idlecast.models.registry import find_model, names
from idlecast.protocol.topics import REPLAY_PREFIX, is_replayed
from idlecast.runtime.errors import InputError


def _check_model(key: str, name: str, kind: Kind) -> None:
    if find_model(name, kind) is None:  # `names` imports every model, so it is only for the error
        raise InputError(f"{key}: there is no {name!r}; choose from {', '.join(names(kind))}")


class ResolvedSettings(NamedTuple):
    rule: IdleRule
    quiet: QuietHours
    forecaster: Forecaster
    rule_settings: RuleSettings

    @classmethod
    def of(cls, settings: AgentSettings) -> Self:
        _check_model("model", settings.model, "state")
        _check_model("load_model", settings.load_model, "load")
        if settings.bound_method not in METHODS:
            raise InputError(f"bound_method: there is no {settings.bound_method!r}; choose from {', '.join(METHODS)}")
        if is_replayed(settings.fleet):
            raise InputError(f"fleet: names that start with {REPLAY_PREFIX} are for replayed fleets; choose another")
        rule_settings = RuleSettings.of(settings)
        return cls(
            rule_settings.load_rule(),
            QuietHours(settings.quiet_hours),
            Forecaster(
                settings.model,
                settings.load_model,
                settings.bound_method,
                settings.bound_quantile,
                settings.bound_confidence,
            ),
            rule_settings,
        )
