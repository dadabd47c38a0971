"""The figures of the agent's report as of now, and its ClassAd for HTCondor."""

from idlecast.agent.report import StatusReport
from idlecast.models.contract import LEAST_SAFE_CHANCE
from idlecast.models.curve import is_extrapolated, lasting_chance, lasting_time_s
from idlecast.models.history import DAY, HOUR
from idlecast.models.plan_rows import plan_row
from idlecast.protocol.messages import Forecast

HORIZONS_S = {"15m": 900, "1h": HOUR, "4h": 4 * HOUR, "8h": 8 * HOUR, "24h": DAY}
TOO_NEW = "with under a day of history, it cannot tell when"


def age_s(forecast: Forecast, now_s: float) -> float:
    return max(now_s + forecast.clock_offset_s - forecast.issued_at, 0)


def chance_of(report: StatusReport, now_s: float, duration_s: float) -> float | None:
    """The chance of staying idle from now; None unless the host is on offer."""
    forecast = report.forecast
    if not forecast or not forecast.survival or now_s + forecast.clock_offset_s >= forecast.expires_at:
        return None
    return float(lasting_chance(plan_row(forecast), age_s(forecast, now_s), duration_s)[0])


def extrapolation_note(report: StatusReport, now_s: float, duration_s: float) -> str:
    """To follow a chance; empty for a job that ends within the forecast."""
    forecast = report.forecast
    if forecast and is_extrapolated(plan_row(forecast), age_s(forecast, now_s), duration_s)[0]:
        return " (an extrapolation past the forecast's end, which errs low)"
    return ""


def idle_left_s(forecast: Forecast, now_s: float, chance: float) -> float:
    """The longest time from now for which the host stays idle with this chance."""
    return float(lasting_time_s(plan_row(forecast), age_s(forecast, now_s), chance)[0])


def safe_left_s(forecast: Forecast, now_s: float) -> int:
    published_s = (forecast.safe_s or 0) - age_s(forecast, now_s)
    return max(int(min(published_s, idle_left_s(forecast, now_s, LEAST_SAFE_CHANCE))), 0)


def is_too_new(forecast: Forecast) -> bool:
    """Until it has seen each hour of the day once, the times in its forecast are only the model's prior."""
    return forecast.trust.history_hours * HOUR < DAY


def classad(report: StatusReport | None, now_s: float) -> str:
    """Every attribute is always given, as the startd keeps the old value of one that is left out."""
    forecast = report.forecast if report else None
    chances = {name: chance_of(report, now_s, horizon_s) if report else None for name, horizon_s in HORIZONS_S.items()}
    hour = forecast.next_hour.get("auto") if forecast else None
    attributes = {
        "State": f'"{report.state if report else "unknown"}"',
        "Available": str(chances["1h"] is not None),
        **{f"Survive{name}": f"{chance or 0:.4f}" for name, chance in chances.items()},
        "SafeSeconds": safe_left_s(forecast, now_s) if forecast else 0,
        "NextHourFraction": f"{(hour and hour.fraction) or 0:.4f}",
        "Learning": str(not forecast or forecast.trust.learning),
        "ExpiresAt": forecast.expires_at - forecast.clock_offset_s if forecast else 0,
    }
    return "\n".join([*(f"Idlecast{name} = {value}" for name, value in attributes.items()), "- update:true"])
