"""Pure forecasting: arrays and records in, forecasts out. No clock, file, socket or database.

The names in `__all__` are public, and docs/research.md describes them. The modules of this package are private.
Each name is imported on first use, so that the agent loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["BUSY", "IDLE", "OFF", "SURVIVAL_HORIZONS_S", "UNKNOWN", "History", "Model", "forecast_at"]

_MODULE_OF = {
    **dict.fromkeys(("BUSY", "IDLE", "OFF", "UNKNOWN", "History"), "history"),
    **dict.fromkeys(("Model", "SURVIVAL_HORIZONS_S"), "contract"),
    "forecast_at": "research",
}

if TYPE_CHECKING:
    from idlecast.models.contract import SURVIVAL_HORIZONS_S, Model
    from idlecast.models.history import BUSY, IDLE, OFF, UNKNOWN, History
    from idlecast.models.research import forecast_at
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
