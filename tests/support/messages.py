"""Valid synthetic messages."""

import math
import time
from functools import cache

from msgspec.structs import replace

from idlecast.models.contract import (
    DAILY_STEPS,
    DEADLINES_S,
    HOURLY_STEPS,
    OUTLOOK_HOURS,
    START_HOURS,
    SURVIVAL_HORIZONS_S,
)
from idlecast.models.forecast import Bound, Bounds, LoadAhead, NextHour, Now, Plans, Survival, Trust
from idlecast.models.history import DAY, HOUR, MINUTE
from idlecast.models.packing import chance_bytes, pack_minutes
from idlecast.protocol.messages import FORECAST_LIFE_S, Forecast, Run

RUN = Run("run-1", 1000)


@cache
def sample_plans(mean_life_s=36000, idle_share=0.8, **changes):
    """A host that is idle `idle_share` of the time at any hour, in spells of exponential length."""
    shares = [min(idle_share * factor, 1) for factor in (0.4, 0.6, 0.9, 1, 1.1, 1.2)]
    steps_s = [HOUR] * HOURLY_STEPS + [DAY] * DAILY_STEPS
    plans = Plans(
        idle_minutes=pack_minutes([[share * deadline_s // MINUTE for share in shares] for deadline_s in DEADLINES_S]),
        hour_began_s=0,
        idle_chances=chance_bytes([1, *[idle_share] * (START_HOURS - 1)]).tobytes(),
        break_chances=chance_bytes([-math.expm1(-step_s / mean_life_s) for step_s in steps_s]).tobytes(),
    )
    return replace(plans, **changes)


def sample_forecast(host="host-1", issued_at=None, mean_life_s=36000, **changes):
    """An idle host whose remaining idle time is exponential. With `plans=None`, it runs a released agent."""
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
        plans=sample_plans(mean_life_s),
    )
    return replace(forecast, **changes)


def boast(at_s, host="host-1", **changes):
    """A forecast that claims to be certain of a whole day."""
    certain = Survival(SURVIVAL_HORIZONS_S, (1.0,) * len(SURVIVAL_HORIZONS_S))
    return sample_forecast(host, at_s, survival=certain, safe_s=86400, **changes)
