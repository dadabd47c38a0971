"""The agent's report in words: five lines for a volunteer, and the details for `--verbose`."""

import time
from collections.abc import Iterable, Iterator

from idlecast.agent.report import CLONE_ADVICE, ConnectionStatus, StatusReport
from idlecast.cli.status_figures import HORIZONS_S, TOO_NEW, age_s, chance_of, idle_left_s, is_too_new, safe_left_s
from idlecast.fleet.wording import percent
from idlecast.models.forecast import Bound, NextHour
from idlecast.models.history import DAY, HOUR, MINUTE, WEEK
from idlecast.protocol.messages import Forecast
from idlecast.runtime.durations import format_duration

NO_ACK_ADVICE = "no collector acknowledges this host; check that one runs for this fleet and that the login may publish"
PROBABLY = 0.5
_ROUND_TIMES_S = (
    *(minutes * MINUTE for minutes in (1, 2, 5, 10, 15, 20, 30, 45, 60, 90)),
    *range(2 * HOUR, 2 * DAY, HOUR),
    *range(2 * DAY, WEEK + 1, DAY),
)

Line = tuple[str, str]


def clock_words(offset_s: int) -> str:
    side = "behind" if offset_s > 0 else "ahead of"
    return f"this clock is {format_duration(abs(offset_s))} {side} the collector's; turn on time synchronisation"


def _state_words(report: StatusReport, now_s: float) -> str:
    if report.status == "paused":
        until = report.paused_until and time.strftime(" until %a %d %b %H:%M", time.localtime(report.paused_until))
        return f"paused{until or ''}"
    forecast = report.forecast
    lasted_s = now_s + forecast.clock_offset_s - forecast.now.since if forecast else 0
    return f"{report.state} for {format_duration(lasted_s)}" if lasted_s >= 1 else report.state


def _taken_off_words(report: StatusReport) -> str:
    shares = {"guest work": report.guest_percent, "niced work": report.niced_percent}
    parts = [f"{share:.0f}% {kind}" for kind, share in shares.items() if share and share >= 1]
    return f" (not counting {' and '.join(parts)})" if parts and report.status == "online" else ""


def _stays_free_words(report: StatusReport, forecast: Forecast, now_s: float) -> str:
    median_s = idle_left_s(forecast, now_s, PROBABLY)
    probable_s = max((time_s for time_s in _ROUND_TIMES_S if time_s <= median_s), default=None)
    if probable_s is None:
        return "probably busy again within a minute"
    length = "a week or more" if probable_s == WEEK else f"another {format_duration(probable_s)}"
    chances = (f"{percent(chance_of(report, now_s, hours * HOUR) or 0)} for {hours} h" for hours in (1, 4))
    return f"probably free for {length} ({', '.join(chances)})"


def _next_free_words(forecast: Forecast, now_s: float) -> str:
    if is_too_new(forecast):
        return f"not free now; {TOO_NEW} it will be"
    hours = (hour for hour, share in enumerate(forecast.outlook or ()) if share >= PROBABLY)
    if (hour := next(hours, None)) is None:
        return "not free now, and mostly in use for the next two days"
    wait_s = hour * HOUR - age_s(forecast, now_s)
    when = "within the hour" if wait_s < HOUR / 2 else f"in about {round(wait_s / HOUR + 0.001)} h"
    return f"not free now; probably free again {when}"


def _forecast_words(report: StatusReport, now_s: float) -> str:
    forecast = report.forecast
    if forecast is None or now_s + forecast.clock_offset_s >= forecast.expires_at:
        return "none, so this host is not on offer"
    is_on_offer = chance_of(report, now_s, MINUTE) is not None
    words = _stays_free_words(report, forecast, now_s) if is_on_offer else _next_free_words(forecast, now_s)
    return f"{words}; still learning this machine's habits" if forecast.trust.learning else words


def _sharing_words(report: StatusReport) -> str:
    whom = f"fleet {report.fleet} at {report.connection.broker}"
    if report.status in ("stopped", "lost"):
        return f"nothing now; when running, with {whom}"
    if report.status == "paused":
        return f"only that it is paused, with {whom}"
    history = " and history" if report.connection.shares_history else ", but no history,"
    return f"idle or busy, load, forecasts{history} with {whom}"


def _problems(report: StatusReport) -> Iterator[str]:
    connection = report.connection
    yield from report.problems
    if report.status in ("stopped", "lost"):
        yield "the agent is not running; start it with `idlecast agent`, or with `idlecast install` for good"
    elif not connection.connected:
        yield f"not connected: {connection.problem}" if connection.problem else f"not connected to {connection.broker}"
    elif connection.unanswered:
        yield NO_ACK_ADVICE
    if connection.cloned:
        yield CLONE_ADVICE
    if connection.clock_offset_s:
        yield clock_words(connection.clock_offset_s)


def _summary(report: StatusReport, now_s: float) -> Iterator[Line]:
    yield "State", _state_words(report, now_s)
    yield "Because", report.reason + _taken_off_words(report)
    yield "Forecast", _forecast_words(report, now_s)
    yield "Shares", _sharing_words(report)
    yield "Problems", ". Also: ".join(_problems(report)) or "none"


def _hour_words(name: str, hour: NextHour) -> str:
    parts = []
    if hour.p_available is not None:
        parts.append(f"wholly idle {hour.p_available:.0%}, partly {hour.p_partial:.0%}, never {hour.p_unavailable:.0%}")
    if hour.fraction is not None:
        parts.append(f"about {60 * hour.fraction:.0f} idle minutes")
    model = name if name == hour.predictor else f"{name}, by {hour.predictor}"
    return f"{'; '.join(parts)} ({model})" if parts else ""


def _bound_words(what: str, bound: Bound) -> str:
    if bound.bound_s is None:
        return f"{what}: not known yet ({bound.note})"
    if bound.bound_s < MINUTE:
        return f"{what}: too few, or too many brief ones, to promise any length"
    basis = bound.note or f"{bound.confidence:.0%} confidence, from {bound.samples} of them"
    return f"{1 - bound.quantile:.0%} of {what} last at least {format_duration(bound.bound_s)} ({basis})"


def _forecast_details(report: StatusReport, forecast: Forecast, now_s: float) -> Iterator[Line]:
    if chance_of(report, now_s, HOUR) is not None:
        chances = {time_s: chance_of(report, now_s, time_s) or 0 for time_s in (*HORIZONS_S.values(), 3 * DAY)}
        yield "Stays idle", ", ".join(f"{percent(chance)} for {format_duration(s)}" for s, chance in chances.items())
        safe_s = safe_left_s(forecast, now_s)
        yield (
            "Safe time",
            f"{format_duration(safe_s)}, reached 19 times in 20" if safe_s >= MINUTE else "under a minute",
        )
    for row, (name, hour) in enumerate(forecast.next_hour.items()):
        yield "" if row else "Next hour", _hour_words(name, hour)
    if forecast.outlook:
        yield "Outlook", f"about {sum(forecast.outlook[:24]):.0f} idle hours in the next 24"
    loads = [
        f"{ahead.percent:.0f}% ({ahead.low:.0f}-{ahead.high:.0f}) in {format_duration(ahead.ahead_s)}"
        for ahead in forecast.load or ()
    ]
    yield "Load", ", ".join(loads) or f"no forecast: {forecast.missing.get('load')}"
    yield "Lifetimes", _bound_words("idle spells", forecast.bounds.idle)
    yield "", _bound_words("uptimes", forecast.bounds.uptime)
    hours = forecast.trust.history_hours
    yield "Trust", f"{format_duration(hours * HOUR) if hours else 'under an hour'} of history"
    for score in forecast.trust.scores.survival:
        kept = f"promised {score.promised:.0%}, achieved {score.achieved:.0%} over {score.forecasts} forecasts"
        yield "", f"idle for {format_duration(score.horizon_s)}: {kept}"


def _connection_words(connection: ConnectionStatus, now_s: float) -> str:
    if not connection.connected:
        return f"not connected to {connection.broker}"
    if connection.unanswered or connection.acknowledged_at is None:
        return f"connected to {connection.broker}; waiting for the collector's answer"
    answered = f"the collector answered {format_duration(now_s - connection.acknowledged_at)} ago"
    waiting = f"records on their way: {connection.waiting}" if connection.waiting else "it has all the history"
    history = waiting if connection.shares_history else "history is not shared"
    return f"connected to {connection.broker}; {answered}; {history}"


def _details(report: StatusReport, now_s: float) -> Iterator[Line]:
    forecast = report.forecast
    label = f" ({''.join(filter(str.isprintable, forecast.label))})" if forecast and forecast.label else ""
    yield "Host", f"{report.host}{label}, fleet {report.fleet}"
    yield "Rule", f"policy {report.policy}. {report.rule or ''}"
    if forecast:
        read = f"as of {format_duration(now_s - report.written_at)} ago"
        yield "Measures", f"{report.measures}, {read}; {forecast.now.cores:g} usable cores"
        yield from _forecast_details(report, forecast, now_s)
    yield "Connection", _connection_words(report.connection, now_s)


def _table(lines: Iterable[Line]) -> str:
    return "\n".join(f"{name:<12}{text}" for name, text in lines if text)


def plain_words(report: StatusReport, now_s: float, *, verbose: bool = False) -> str:
    summary = _table(_summary(report, now_s))
    return f"{summary}\n\n{_table(_details(report, now_s))}" if verbose else summary
