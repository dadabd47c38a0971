"""Valid synthetic messages."""

import math
import time

from msgspec.structs import replace

from idlecast.models.contract import OUTLOOK_HOURS, SURVIVAL_HORIZONS_S
from idlecast.models.forecast import Bound, Bounds, LoadAhead, NextHour, Now, Survival, Trust
from idlecast.protocol.messages import FORECAST_LIFE_S, Forecast, Run

RUN = Run("run-1", 1000)


def sample_forecast(host="host-1", issued_at=None, mean_life_s=36000, **changes):
    """An idle host whose remaining idle time is exponential."""
    issued_at = int(time.time()) if issued_at is None else issued_at
    hour = NextHour("auto", 0.8123, 0.1234, 0.0643, 0.8765, 1.0432, 3012.5)
    bound = Bound(240.0, "binomial", 300, 0.05, 0.95)
    forecast = Forecast(
        host=host,
        run=RUN,
        issued_at=issued_at,
        expires_at=issued_at + FORECAST_LIFE_S,
        now=Now("idle", issued_at - 600, 3.5, 4, 86400),
        next_hour={"auto": hour, "ps": replace(hour, predictor="tdew")},
        survival=Survival(
            SURVIVAL_HORIZONS_S, tuple(round(math.exp(-s / mean_life_s), 4) for s in SURVIVAL_HORIZONS_S)
        ),
        safe_s=int(mean_life_s * 0.0513),
        bounds=Bounds(bound, bound),
        outlook=tuple(round(0.6 + 0.3 * math.sin(hour / 4), 2) for hour in range(OUTLOOK_HOURS)),
        load=tuple(LoadAhead(ahead_s, 5.5, 1.2, 20.4) for ahead_s in (300, 3600, 14400)),
        trust=Trust(2000, False),
    )
    return replace(forecast, **changes)
