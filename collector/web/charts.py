"""The geometry of the dashboard's charts. Positions are in percent, so that a chart fits any width."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from idlecast.collector.web.viewer_clock import clock_time, local_time
from idlecast.fleet.capacity import CapacityHour
from idlecast.fleet.wording import percent
from idlecast.models.contract import OUTLOOK_HOURS
from idlecast.models.curve import ENDS_IN_S, TIMES_S, lasting_chance
from idlecast.models.history import DAY, HOUR, MINUTE, WEEK, StateName
from idlecast.models.plan_rows import plan_row
from idlecast.protocol.messages import Forecast, Spell
from idlecast.runtime.durations import format_duration

Point = tuple[float, float]
STRIP_DAYS = 7


class Tick(NamedTuple):
    """`below` is a second line. A narrow screen leaves out the `minor` ones."""

    at: float
    text: str
    below: str = ""
    minor: bool = False


@dataclass(frozen=True)
class Chart:
    """`marks` are upright lines, each named by its style. `tips` show under the pointer, in columns of one width."""

    line: str
    area: str
    across: Sequence[Tick]
    up: Sequence[Tick]
    marks: Sequence[Tick] = ()
    dots: Sequence[Point] = ()
    tips: Sequence[str] = ()


class Strip(NamedTuple):
    """One local day. Each part has its left edge, its width and its state."""

    midnight_s: int
    parts: list[tuple[float, float, StateName]]


def _path(points: Iterable[Point]) -> str:
    return " ".join(f"{x:.2f},{100 - y:.2f}" for x, y in points)


def _filled(points: Sequence[Point]) -> tuple[str, str]:
    return _path(points), _path([(points[0][0], 0), *points, (points[-1][0], 0)])


def _scale(highest: float, unit: str = "") -> tuple[float, list[Tick]]:
    """A round top for an axis from zero, and its ticks."""
    highest = max(highest, 1)
    power = 10 ** math.floor(math.log10(highest / 4))
    step = next(factor * power for factor in (1, 2, 2.5, 5, 10) if factor * power * 4 >= highest)
    steps = math.ceil(highest / step)
    divisor, prefix = (1e6, "M") if step >= 2.5e5 else (1e3, "k") if step >= 1000 else (1, "")
    texts = ["0" + unit] + [f"{i * step / divisor:g}{prefix}{unit}" for i in range(1, steps + 1)]
    return steps * step, [Tick(100 * i / steps, text) for i, text in enumerate(texts)]


def _clock_ticks(start_s: float, zone: tzinfo) -> list[Tick]:
    """Every six hours by the clock, which may change for daylight saving on the way."""
    midnight = datetime.combine(local_time(start_s, zone).date(), time(), zone)
    ticks = []
    for hours in range(0, OUTLOOK_HOURS + 25, 6):
        moment = midnight + timedelta(hours=hours)
        at = 100 * (moment.timestamp() - start_s) / (OUTLOOK_HOURS * HOUR)
        is_minor = hours % 12 != 0
        if 0 <= at <= 100:
            ticks.append(Tick(round(at, 2), f"{moment:%H:%M}", "" if is_minor else f"{moment:%a}", is_minor))
    return ticks


def _hourly(
    values: Sequence[float], highest: float, unit: str, tips: Sequence[str], start_s: float, zone: tzinfo
) -> Chart:
    top, up = _scale(highest, unit)
    width = 100 / OUTLOOK_HOURS
    middles = [((hour + 0.5) * width, 100 * value / top) for hour, value in enumerate(values)]
    points = [(0, middles[0][1]), *middles, (len(values) * width, middles[-1][1])]
    tips = [f"The hour from {clock_time(start_s + hour * HOUR, zone)}: {tip}" for hour, tip in enumerate(tips)]
    return Chart(*_filled(points), _clock_ticks(start_s, zone), up, tips=[*tips, *[""] * (OUTLOOK_HOURS - len(tips))])


def capacity_chart(hours: Sequence[CapacityHour], zone: tzinfo) -> Chart | None:
    if not hours[0].hosts:
        return None
    known = [hour for hour in hours if hour.hosts]
    tips = [f"{hour.idle_cores:,.0f} of {hour.cores:,.0f} cores" for hour in known]
    return _hourly([hour.idle_cores for hour in known], hours[0].cores, "", tips, hours[0].start, zone)


def outlook_chart(forecast: Forecast, now_s: float, zone: tzinfo) -> Chart | None:
    past_hours = max(round((now_s - forecast.issued_at) / HOUR), 0)
    shares = (forecast.outlook or ())[past_hours:]
    if not shares:
        return None
    tips = [f"{share:.0%} idle" for share in shares]
    return _hourly([100 * share for share in shares], 100, "%", tips, forecast.issued_at + past_hours * HOUR, zone)


def survival_chart(forecast: Forecast, now_s: float, safe_s: float | None, zone: tzinfo) -> Chart:
    """The aged curve from a minute to a week, on a logarithmic axis of the job's length and the time of its end."""

    def across(time_s: float) -> float:
        return 100 * math.log(min(max(time_s, MINUTE), WEEK) / MINUTE) / math.log(WEEK / MINUTE)

    def tick(time_s: int) -> Tick:
        end = clock_time(now_s + time_s, zone, "%H:%M" if time_s < DAY else "%a")
        return Tick(across(time_s), format_duration(time_s), end, minor=time_s == 4 * HOUR)

    row = plan_row(forecast)
    age_s = max(now_s - forecast.issued_at, 0)
    tips_s = np.geomspace(MINUTE, WEEK, 80)
    # The line also passes through the curve's own corners, so that a sudden drop is drawn where it is.
    corners_s = np.array([*row[TIMES_S], row[ENDS_IN_S], row[ENDS_IN_S] + 1]) - age_s
    times_s = np.union1d(tips_s, corners_s.clip(MINUTE, WEEK))
    points = zip(map(across, times_s), 100 * lasting_chance(row, age_s, times_s), strict=True)
    return Chart(
        *_filled(list(points)),
        [tick(time_s) for time_s in (MINUTE, 10 * MINUTE, HOUR, 4 * HOUR, DAY, WEEK)],
        _scale(100, "%")[1],
        marks=[] if safe_s is None else [Tick(across(safe_s), "safe")],
        tips=[
            f"{format_duration(time_s)}, until {clock_time(now_s + time_s, zone)}: {percent(chance)}"
            for time_s, chance in zip(tips_s, lasting_chance(row, age_s, tips_s), strict=True)
        ],
    )


def load_chart(forecast: Forecast, zone: tzinfo) -> Chart | None:
    ahead = sorted(forecast.load or (), key=lambda step: step.ahead_s)
    steps = [(step.ahead_s, step.percent, step.low, step.high) for step in ahead]
    if steps and (load := forecast.now.owner_load) is not None:
        steps.insert(0, (0, load, load, load))
    if not steps:
        return None
    top, up = _scale(max(10, *(max(step[1:]) for step in steps)), "%")
    aheads_s, *columns = zip(*steps, strict=True)
    places = np.linspace(0, 100, len(steps)).tolist()
    middle, low, high = ([(x, 100 * y / top) for x, y in zip(places, column, strict=True)] for column in columns)
    across = [
        Tick(
            at,
            clock_time(forecast.issued_at + ahead_s, zone, "%H:%M"),
            f"+{format_duration(ahead_s)}" if ahead_s else "",
        )
        for at, ahead_s in zip(places, aheads_s, strict=True)
    ]
    return Chart(_path(middle), _path(high + low[::-1]), across, up, dots=middle)


def day_strips(spells: Sequence[Spell], now_s: int, utc_offset_s: int) -> list[Strip]:
    """The last days by the host's local clock, today first."""
    today_s = (now_s + utc_offset_s) // DAY * DAY - utc_offset_s
    strips = [Strip(today_s - back * DAY, []) for back in range(STRIP_DAYS)]
    for midnight_s, parts in strips:
        for spell in spells:
            start_s = max(spell.start - midnight_s, 0)
            end_s = min(spell.end - midnight_s, DAY)
            if end_s > start_s:
                parts.append((round(100 * start_s / DAY, 2), round(100 * (end_s - start_s) / DAY, 2), spell.state))
    return strips
