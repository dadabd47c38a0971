"""All that is known of one host."""

from dataclasses import dataclass

from idlecast.collector.core import Core
from idlecast.collector.scoring import history_of
from idlecast.collector.storage.writer import FORECAST
from idlecast.fleet.listing import HostSummary, summary_of
from idlecast.models.forecast import Scores
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.models.promises import SCORED_WINDOW_S, score
from idlecast.protocol.messages import Forecast, Hour, Spell

RECENT_SPELLS = 1000
PATTERN_WEEKS = 8


@dataclass(frozen=True)
class HostDetail(HostSummary):
    """`scores` are the collector's own. `spells` are the last week's, newest first, by the fleet's clock.

    `week` is the idle share of each local hour, Monday first, over the last eight weeks; null where never observed.
    """

    forecast: Forecast | None
    scores: Scores
    spells: list[Spell]
    week: list[list[float | None]]


def detail_of(core: Core, host: str) -> HostDetail | None:
    summary = summary_of(core.view, host)
    if summary is None:
        return None
    core.writer.settle()
    now_s = int(core.view.now_s())
    with core.writer.reading() as reader:
        stored = reader.host(host)
        forecast = FORECAST.decode(stored.forecast) if stored and stored.forecast else None
        offset_s = forecast.clock_offset_s if forecast else 0
        own_now_s = now_s - offset_s
        spells = reader.spells(host, own_now_s - SCORED_WINDOW_S - DAY, own_now_s + DAY)
        hours = reader.hours(host, own_now_s - PATTERN_WEEKS * WEEK, own_now_s + DAY)
        promises = reader.promises(host, now_s - SCORED_WINDOW_S, now_s + DAY)
    last_week = [spell for spell in spells[-RECENT_SPELLS:] if spell.end > own_now_s - WEEK]
    return HostDetail(
        **vars(summary),
        forecast=forecast,
        scores=score(promises, history_of(spells, hours)),
        spells=[Spell(s.state, s.start + offset_s, s.end + offset_s) for s in reversed(last_week)],
        week=_week(hours),
    )


def _week(hours: list[Hour]) -> list[list[float | None]]:
    idle_s, observed_s = [0.0] * 168, [0] * 168
    for hour in hours:
        slot = ((hour.start + hour.utc_offset_s) // HOUR + 72) % 168  # the epoch was a Thursday
        idle_s[slot] += hour.idle_fraction * hour.observed_s
        observed_s[slot] += hour.observed_s
    shares = [
        round(idle / observed, 3) if observed else None for idle, observed in zip(idle_s, observed_s, strict=True)
    ]
    return [shares[day * 24 : day * 24 + 24] for day in range(7)]
