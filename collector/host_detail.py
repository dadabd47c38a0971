"""All that is known of one host, with its promises scored against what it really did."""

from dataclasses import dataclass

from msgspec.structs import replace

from idlecast.collector.core import Core
from idlecast.collector.storage.writer import FORECAST_DECODER
from idlecast.collector.stored_history import history_of
from idlecast.fleet.listing import HostSummary, summary_of
from idlecast.models.forecast import Score, Scores
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.models.promises import SCORED_WINDOW_S, score
from idlecast.protocol.messages import Forecast, Hour, Spell
from idlecast.protocol.standing import HorizonRecord

RECENT_SPELLS = 1000
PATTERN_WEEKS = 8
_HOURS_A_WEEK = WEEK // HOUR
_EPOCH_AFTER_MONDAY_S = 3 * DAY


@dataclass(frozen=True)
class HostDetail(HostSummary):
    """`record` is the audit's, and `scores.survival` repeats it. `history_scores` rest on the history it sent.

    `spells` are the last week's, newest first, by the fleet's clock.
    `week` is the idle share of each local hour, Monday first, over the last eight weeks; null where never observed.
    """

    forecast: Forecast | None
    scores: Scores
    spells: list[Spell]
    week: list[list[float | None]]
    record: tuple[HorizonRecord, ...]
    history_scores: Scores


def detail_of(core: Core, host: str) -> HostDetail | None:
    with core.view.lock:
        summary = summary_of(core.view, host)
        standing = core.view.standings.get(host)
    if summary is None:
        return None
    record = standing.record if standing else ()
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
    history_scores = score(promises, history_of(spells, hours))
    audited = tuple(Score(r.horizon_s, r.judged, r.promised, r.achieved, r.brier) for r in record)
    return HostDetail(
        **vars(summary),
        forecast=forecast,
        scores=replace(history_scores, survival=audited),
        spells=[Spell(s.state, s.start + offset_s, s.end + offset_s) for s in reversed(last_week)],
        week=_week(hours),
        record=record,
        history_scores=history_scores,
    )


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
