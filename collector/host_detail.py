"""All that is known of one host, with its promises scored against what it really did."""

from collections.abc import Sequence
from dataclasses import dataclass

from idlecast.collector.core import Core
from idlecast.collector.storage.writer import FORECAST_DECODER
from idlecast.fleet.listing import HostSummary, summary_of
from idlecast.models.forecast import Scores
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, STATE_NAMES, UNKNOWN, WEEK, History
from idlecast.models.promises import SCORED_WINDOW_S, score
from idlecast.protocol.messages import Forecast, Hour, Spell

RECENT_SPELLS = 1000
PATTERN_WEEKS = 8
_HOURS_A_WEEK = WEEK // HOUR
_EPOCH_AFTER_MONDAY_S = 3 * DAY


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
    core.writer.flush()
    now_s = int(core.view.now_s())
    with core.writer.reading() as reader:
        stored = reader.host(host)
        forecast = FORECAST_DECODER.decode(stored.forecast) if stored and stored.forecast else None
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


def history_of(spells: Sequence[Spell], hours: Sequence[Hour]) -> History:
    """Gaps are unknown. The spell that is still running has not been sent, but its whole hours tell its state.

    Leaving it out would judge only the spells that ended, and so count failures alone on a steady host.
    """
    rows: list[tuple[int, int]] = []
    for spell in spells:
        rows += [(spell.start, STATE_NAMES.index(spell.state)), (spell.end, UNKNOWN)]
    end_s = spells[-1].end if spells else 0
    observed_until_s = end_s
    for hour in hours:
        whole = hour.observed_s == HOUR
        if hour.start < end_s:
            observed_until_s = max(observed_until_s, hour.start + HOUR if whole else 0)
        elif whole and hour.idle_fraction in (0, 1):
            # No spell has ended since the last one, so an unbroken watch means that this state began then.
            start_s = end_s if observed_until_s >= hour.start else hour.start
            observed_until_s = end_s = hour.start + HOUR
            rows += [(start_s, IDLE if hour.idle_fraction else BUSY), (end_s, UNKNOWN)]
    known = rows[:-1]
    return History.from_rows([time_s for time_s, _ in known], [state for _, state in known], end_s)


def _week(hours: list[Hour]) -> list[list[float | None]]:
    idle_s = [0.0] * _HOURS_A_WEEK
    observed_s = [0] * _HOURS_A_WEEK
    for hour in hours:
        slot = (hour.start + hour.utc_offset_s + _EPOCH_AFTER_MONDAY_S) // HOUR % _HOURS_A_WEEK
        idle_s[slot] += hour.idle_fraction * hour.observed_s
        observed_s[slot] += hour.observed_s
    shares = [
        round(idle / observed, 3) if observed else None for idle, observed in zip(idle_s, observed_s, strict=True)
    ]
    return [shares[day * 24 : day * 24 + 24] for day in range(7)]
