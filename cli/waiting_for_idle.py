"""When `idlecast run` may work, by the agent's report, and what it says while it waits."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from idlecast.agent.report import StatusReport, read_report
from idlecast.cli.status_figures import TOO_NEW, age_s, chance_of, extrapolation_note, is_too_new
from idlecast.models.history import MINUTE
from idlecast.models.plan_rows import plan_row
from idlecast.models.windows import MAX_START_S, window_chance
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import Failure

POLL_EVERY_S = 0.5
REPEAT_EVERY_S = 3600
_START_STEP_S = 15 * MINUTE


def _obstacle(report: StatusReport) -> str | None:
    if report.status != "online":
        return report.reason
    return None if report.state == "idle" else f"this host is {report.state}; {report.reason}"


def why_not_free(folder: Path) -> str | None:
    """A host of which nothing is known is not free."""
    try:
        return _obstacle(read_report(folder, time.time()))
    except (Failure, OSError) as error:
        return str(error)


def _clock(time_s: float) -> str:
    return time.strftime("%a %H:%M", time.localtime(time_s))


def expected_start(report: StatusReport, now_s: float, duration_s: float | None, min_chance: float) -> str:
    """The first quarter hour at which the host is more likely idle than not and, if it is, likely enough to stay so."""
    forecast = report.forecast
    if forecast is None:
        if report.paused_until:
            return f"the pause ends {_clock(report.paused_until)}"
        return "it cannot start until " + ("`idlecast resume`" if report.status == "paused" else "the agent is back")
    if is_too_new(forecast):
        condition = "is idle" if duration_s is None else "looks likely to stay idle, which a lower --min-chance hastens"
        return f"it starts as soon as this host {condition}; {TOO_NEW}"
    waits_s = np.arange(_START_STEP_S - now_s % _START_STEP_S, MAX_START_S, _START_STEP_S)
    rows = np.tile(plan_row(forecast), (len(waits_s), 1))
    present = (rows, age_s(forecast, now_s), report.state == "idle")
    idle_chances = window_chance(*present, MINUTE, waits_s)
    is_likely_idle = idle_chances >= 0.5
    if not is_likely_idle.any():
        return "the forecast shows no likely start in the next 48 hours"
    chances = window_chance(*present, duration_s or MINUTE, waits_s) / np.maximum(idle_chances, 0.5) * is_likely_idle
    good_starts = np.flatnonzero(is_likely_idle & (chances >= min_chance))
    if len(good_starts):
        return f"expected to start about {_clock(now_s + waits_s[good_starts[0]])}"
    best = f"{chances.max():.0%}, {_clock(now_s + waits_s[chances.argmax()])}"
    return f"no start in the next 48 hours looks that likely (the best is {best}); a lower --min-chance starts sooner"


def _awaited(report: StatusReport, now_s: float, duration_s: float | None, min_chance: float) -> str | None:
    if obstacle := _obstacle(report):
        return f"waiting until this host is idle: {obstacle}"
    if duration_s is None:
        return None
    chance = chance_of(report, now_s, duration_s)
    if chance is not None and chance >= min_chance:
        return None
    wanted = f"a {100 * min_chance:g}% chance of staying idle for {format_duration(duration_s)}"
    return f"waiting for {wanted}: it is {chance or 0:.1%} now{extrapolation_note(report, now_s, duration_s)}"


def wait_for_start(folder: Path, duration_s: float | None, min_chance: float, say: Callable[[str], None]) -> None:
    """It speaks when the state changes, and once an hour."""
    last_told: object = None
    while True:
        now_s = time.time()
        try:
            report = read_report(folder, now_s)
        except (Failure, OSError) as error:
            if last_told != str(error):
                last_told = str(error)
                say(f"waiting: {error}")
        else:
            awaited = _awaited(report, now_s, duration_s, min_chance)
            if awaited is None:
                break
            occasion = (report.status, report.state, now_s // REPEAT_EVERY_S)
            if last_told != occasion:
                last_told = occasion
                say(awaited)
                say(expected_start(report, now_s, duration_s, min_chance if duration_s else 0))
        time.sleep(POLL_EVERY_S)
    if last_told is not None:
        say("starting")
