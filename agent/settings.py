"""The agent's settings. `docs/settings.md` describes each."""

from typing import Annotated

from msgspec import Meta

from idlecast.runtime.settings import CommonSettings

Percent = Annotated[float, Meta(ge=0, le=100)]
OpenShare = Annotated[float, Meta(gt=0, lt=1)]


class AgentSettings(CommonSettings, frozen=True, kw_only=True):
    label: Annotated[str, Meta(max_length=100)] | None = None
    share_history: bool = True

    busy_above_percent: Percent = 25.0
    idle_below_percent: Percent | None = None
    calm_s: Annotated[float, Meta(ge=0, le=86400)] = 20.0
    busy_on_battery: bool = True
    keyboard_idle_s: Annotated[float, Meta(ge=0, le=86400)] = 0.0
    quiet_hours: tuple[str, ...] = ()
    guest_cgroups: tuple[str, ...] = ()
    guest_users: tuple[str, ...] = ()
    guest_processes: tuple[str, ...] = ()

    model: str = "auto"
    load_model: str = "auto"
    bound_method: str = "binomial"
    bound_quantile: OpenShare = 0.05
    bound_confidence: OpenShare = 0.95

    sample_every_s: Annotated[float, Meta(ge=0.1, le=30)] = 10.0
    history_days: Annotated[int, Meta(ge=1, le=36500)] = 400

    def __post_init__(self) -> None:
        if (self.idle_below_percent or 0) > self.busy_above_percent:
            raise ValueError("idle_below_percent must not be above busy_above_percent")
