"""The fleet as a list: counted, searched, sorted and paged."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from idlecast.fleet.chances import claimed_chances, correct, safe_times_s
from idlecast.fleet.view import (
    CONDITION_CODES,
    CONDITIONS,
    UNUSED_ROW,
    FleetView,
    HostCondition,
    HostStatus,
    has_condition,
    state_and_status,
)
from idlecast.models.history import HOUR, STATE_NAMES, Bools, Floats, Ints, StateName
from idlecast.protocol.messages import Hardware

SortKey = Literal["name", "state", "time_in_state", "chance", "safe_time", "cores", "free_memory", "forecast_age"]


@dataclass(frozen=True)
class HostSummary:
    """`state` is `unknown` unless `status` is `online`. The chances and `safe_s` are null unless it is idle."""

    host: str
    label: str | None
    state: StateName
    status: HostStatus
    since: int | None
    cores: float | None
    chance_1h: float | None
    safe_s: int | None
    issued_at: int | None
    learning: bool
    synthetic: bool
    name: str | None
    tags: tuple[str, ...]
    hardware: Hardware | None
    claimed_chance_1h: float | None
    judged_promises: int
    breaks_promises: bool

    @property
    def condition(self) -> HostCondition:
        return self.state if self.status == "online" else self.status


@dataclass(frozen=True)
class FleetCounts:
    hosts: dict[HostCondition, int]
    idle_cores: float
    synthetic: int


def count_hosts(view: FleetView) -> FleetCounts:
    with view.lock:
        conditions = view.conditions(view.now_s())
        forecasts = view.forecasts[: len(conditions)]
        counts = np.bincount(conditions, minlength=UNUSED_ROW).tolist()
        idle_cores = float(forecasts["cores"] @ (conditions == CONDITION_CODES["idle"]))
        return FleetCounts(dict(zip(CONDITIONS, counts, strict=False)), idle_cores, int(forecasts["synthetic"].sum()))


def count_promise_breakers(view: FleetView) -> int:
    with view.lock:
        return int(np.count_nonzero(_breaks_promises(view)))


def list_hosts(
    view: FleetView,
    *,
    search: str = "",
    among: Collection[HostCondition] = CONDITIONS,
    only_promise_breakers: bool = False,
    sort: SortKey = "name",
    descending: bool = False,
    offset: int = 0,
    limit: int,
) -> tuple[int, list[HostSummary]]:
    """How many hosts match, and a page of them. `search` is any part of a name, a label or an id.

    In both directions, ties go by name, and hosts that lack the figure come last.
    """
    with view.lock:
        now_s = view.now_s()
        conditions = view.conditions(now_s)
        wanted = has_condition(conditions, among)
        if only_promise_breakers:
            wanted &= _breaks_promises(view)
        if text := search.strip().casefold():
            wanted &= np.array([text in key for key in view.sort_keys], np.bool_)
        order = view.order()
        rows = order[wanted[order]]
        total = len(rows)
        if sort == "name":
            rows = rows[::-1] if descending else rows
        elif offset < total:
            figures = _figures(view, sort, wanted, conditions, now_s)[rows]
            rows = rows[_lowest_first(-figures if descending else figures, offset + limit)]
        return total, _summaries(view, rows[offset : offset + limit], conditions, now_s)


def summary_of(view: FleetView, host: str) -> HostSummary | None:
    with view.lock:
        if host not in view.rows:
            return None
        now_s = view.now_s()
        return _summaries(view, np.array([view.rows[host]]), view.conditions(now_s), now_s)[0]


def _breaks_promises(view: FleetView) -> Bools:
    breaks: Bools = view.standings.columns["breaks_promises"][view.standing_rows[: len(view.hosts)]]
    return breaks


def _figures(view: FleetView, sort: SortKey, wanted: Bools, conditions: np.ndarray, now_s: float) -> Floats:
    """What each `wanted` row is sorted by: the figure that its summary gives, or NaN if that has none."""
    forecasts = view.forecasts[: len(conditions)]
    match sort:
        case "state":
            return conditions.astype(np.float64)
        case "time_in_state":
            is_online = has_condition(conditions, STATE_NAMES)
            return np.where(forecasts["known"] & is_online, now_s - forecasts["since"], np.nan)
        case "cores":
            return np.where(forecasts["known"], forecasts["cores"], np.nan)
        case "forecast_age":
            return np.where(forecasts["known"], now_s - forecasts["issued_at"], np.nan)
        case "free_memory":
            return np.array([hardware.free_memory_bytes if hardware else np.nan for hardware in view.hardware], float)
    figures = np.full(len(conditions), np.nan)
    unheard_s = view.unheard_s(view.staleness())
    is_idle = wanted & (conditions == CONDITION_CODES["idle"])
    if sort == "chance":
        rows = np.flatnonzero(is_idle & forecasts["has_curve"])
        claims = claimed_chances(view, rows, HOUR, now_s, unheard_s)
        figures[rows] = correct(view, rows, claims, HOUR)
    else:
        rows = np.flatnonzero(is_idle)
        figures[rows] = safe_times_s(view, rows, now_s, unheard_s)
    return figures


def _lowest_first(figures: Floats, count: int) -> Ints:
    """The indices of at least the `count` lowest, with NaN last and ties in their given order."""
    figures = np.where(np.isnan(figures), np.inf, figures)
    cut_off = np.partition(figures, count)[count] if count < len(figures) else np.inf
    indices = np.flatnonzero(figures <= cut_off)
    return indices[np.argsort(figures[indices], kind="stable")]


def _summaries(view: FleetView, rows: Ints, conditions: np.ndarray, now_s: float) -> list[HostSummary]:
    summaries = []
    standings = view.standings
    unheard_s = view.unheard_s(view.staleness())
    claims = claimed_chances(view, rows, HOUR, now_s, unheard_s)
    chances = correct(view, rows, claims, HOUR)
    safe_s = safe_times_s(view, rows, now_s, unheard_s)
    for row, claim, chance, safe_time_s in zip(rows, claims, chances, safe_s, strict=True):
        standing_row = view.standing_rows[row]
        forecast = view.forecasts[row]
        state, status = state_and_status(CONDITIONS[conditions[row]])
        known = forecast["known"]
        idle = state == "idle"
        summaries.append(
            HostSummary(
                host=view.hosts[row],
                label=view.labels[row],
                state=state,
                status=status,
                since=int(forecast["since"]) if known and status == "online" else None,
                cores=float(forecast["cores"]) if known else None,
                chance_1h=float(chance) if idle and forecast["has_curve"] else None,
                safe_s=int(safe_time_s) if idle and not np.isnan(safe_time_s) else None,
                issued_at=int(forecast["issued_at"]) if known else None,
                learning=bool(forecast["learning"]),
                synthetic=bool(forecast["synthetic"]),
                name=standings.names[standing_row],
                tags=standings.tags(standing_row),
                hardware=view.hardware[row],
                claimed_chance_1h=float(claim) if idle and forecast["has_curve"] else None,
                judged_promises=standings.judged_promises(standing_row),
                breaks_promises=standings.breaks_promises(standing_row),
            )
        )
    return summaries
