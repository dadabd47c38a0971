"""The agent's report for people, and for HTCondor."""

import time
from collections.abc import Iterator

from idlecast.agent.report import CLONE_ADVICE, ConnectionStatus, StatusReport
from idlecast.models.forecast import Bound, NextHour
from idlecast.models.history import DAY, HOUR
from idlecast.models.survival import aged_chance
from idlecast.protocol.messages import Forecast
from idlecast.runtime.durations import format_duration

_HORIZONS_S = {"15m": 900, "1h": HOUR, "4h": 4 * HOUR, "8h": 8 * HOUR, "24h": DAY}
NO_ACK_ADVICE = "no collector acknowledges this host; check that one runs for this fleet and that the login may publish"


def _age_s(forecast: Forecast, now_s: float) -> float:
    return max(now_s + forecast.clock_offset_s - forecast.issued_at, 0)


def chance_of(report: StatusReport, now_s: float, duration_s: float) -> float | None:
    """The chance of staying idle from now; None unless the host is on offer."""
    forecast = report.forecast
    if not forecast or not forecast.survival or now_s + forecast.clock_offset_s >= forecast.expires_at:
        return None
    ends_in_s = forecast.survival.ends_in_s
    ends_in_s = float("inf") if ends_in_s is None else ends_in_s
    return float(aged_chance(forecast.survival.chances, _age_s(forecast, now_s), duration_s, ends_in_s)[0])


def _safe_s(forecast: Forecast, now_s: float) -> int:
    return max(int((forecast.safe_s or 0) - _age_s(forecast, now_s)), 0)


def classad(report: StatusReport | None, now_s: float) -> str:
    """Every attribute is always given, as the startd keeps the old value of one that is left out."""
    forecast = report.forecast if report else None
    chances = {name: chance_of(report, now_s, horizon_s) if report else None for name, horizon_s in _HORIZONS_S.items()}
    hour = forecast.next_hour.get("auto") if forecast else None
    attributes = {
        "State": f'"{report.state if report else "unknown"}"',
        "Available": str(chances["1h"] is not None),
        **{f"Survive{name}": f"{chance or 0:.4f}" for name, chance in chances.items()},
        "SafeSeconds": _safe_s(forecast, now_s) if forecast else 0,
        "NextHourFraction": f"{(hour and hour.fraction) or 0:.4f}",
        "Learning": str(not forecast or forecast.trust.learning),
        "ExpiresAt": forecast.expires_at - forecast.clock_offset_s if forecast else 0,
    }
    return "\n".join([*(f"Idlecast{name} = {value}" for name, value in attributes.items()), "- update:true"])


def _hour_words(name: str, hour: NextHour) -> str:
    parts = []
    if hour.p_available is not None:
        parts.append(f"wholly idle {hour.p_available:.0%}, partly {hour.p_partial:.0%}, never {hour.p_unavailable:.0%}")
    if hour.fraction is not None:
        parts.append(f"about {60 * hour.fraction:.0f} idle minutes")
    return f"{'; '.join(parts)} ({name if name == hour.predictor else f'{name}, by {hour.predictor}'})" if parts else ""


def _bound_words(what: str, bound: Bound) -> str:
    if bound.bound_s is None:
        return f"{what}: not known yet ({bound.note})"
    basis = bound.note or f"{bound.confidence:.0%} confidence, from {bound.samples} of them"
    return f"{1 - bound.quantile:.0%} of {what} last at least {format_duration(bound.bound_s)} ({basis})"


def _forecast_lines(report: StatusReport, forecast: Forecast, now_s: float) -> Iterator[tuple[str, str]]:
    if chance_of(report, now_s, HOUR) is not None:
        chances = (f"{chance_of(report, now_s, s):.0%} for {format_duration(s)}" for s in _HORIZONS_S.values())
        yield "Stays idle", ", ".join(chances)
        yield "Safe time", f"{format_duration(_safe_s(forecast, now_s))}, reached 19 times in 20"
    for row, (name, hour) in enumerate(forecast.next_hour.items()):
        yield "" if row else "Next hour", _hour_words(name, hour)
    if forecast.outlook:
        yield "Outlook", f"about {sum(forecast.outlook[:24]):.0f} idle hours in the next 24"
    loads = [
        f"{x.percent:.0f}% ({x.low:.0f}-{x.high:.0f}) in {format_duration(x.ahead_s)}" for x in forecast.load or ()
    ]
    yield "Load", ", ".join(loads) or f"no forecast: {forecast.missing.get('load')}"
    yield "Lifetimes", _bound_words("idle spells", forecast.bounds.idle)
    yield "", _bound_words("uptimes", forecast.bounds.uptime)
    learning = "; still learning, so the figures are cautious" if forecast.trust.learning else ""
    yield "Trust", f"{format_duration(forecast.trust.history_hours * HOUR)} of history{learning}"
    for score in forecast.trust.scores.survival:
        kept = f"promised {score.promised:.0%}, achieved {score.achieved:.0%} over {score.forecasts} forecasts"
        yield "", f"idle for {format_duration(score.horizon_s)}: {kept}"


def _connection_words(connection: ConnectionStatus, now_s: float) -> str:
    if not connection.connected:
        return f"not connected: {connection.problem}" if connection.problem else f"not connected to {connection.broker}"
    if connection.unanswered:
        return f"connected to {connection.broker}, but {NO_ACK_ADVICE}"
    if connection.acknowledged_at is None:
        return f"connected to {connection.broker}; waiting for the collector's first answer"
    waiting = f"{connection.waiting} records are on their way" if connection.waiting else "it has all the history"
    answered = f"the collector answered {format_duration(now_s - connection.acknowledged_at)} ago"
    history = waiting if connection.shares_history else "history is not shared"
    return f"connected to {connection.broker}; {answered}; {history}"


def clock_words(offset_s: int) -> str:
    side = "behind" if offset_s > 0 else "ahead of"
    return f"this clock is {format_duration(abs(offset_s))} {side} the collector's; turn on time synchronisation"


def plain_words(report: StatusReport, now_s: float) -> str:
    forecast = report.forecast
    connection = report.connection
    label = f" ({''.join(filter(str.isprintable, forecast.label))})" if forecast and forecast.label else ""
    lines = [("Host", f"{report.host}{label}, fleet {report.fleet}")]
    if report.status == "paused":
        until = report.paused_until and time.strftime(" until %a %d %b %H:%M", time.localtime(report.paused_until))
        lines.append(("State", f"paused{until or ''}"))
    else:
        age = f" for {format_duration(now_s + forecast.clock_offset_s - forecast.now.since)}" if forecast else ""
        lines.append(("State", report.state + age))
    lines.append(("Because", report.reason))
    if forecast:
        read = f"as of {format_duration(now_s - report.written_at)} ago"
        lines.append(("Measures", f"{report.measures}, {read}; {forecast.now.cores:g} usable cores"))
        lines += _forecast_lines(report, forecast, now_s)
    lines.append(("Connection", _connection_words(connection, now_s)))
    problems = [
        *report.problems,
        connection.cloned and CLONE_ADVICE,
        connection.clock_offset_s and clock_words(connection.clock_offset_s),
    ]
    lines += [("Problem", str(problem)) for problem in problems if problem]
    return "\n".join(f"{name:<12}{text}" for name, text in lines if text)
