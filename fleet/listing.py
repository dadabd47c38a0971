"""The fleet as a list: counted, searched and paged."""

from collections.abc import Collection
from dataclasses import dataclass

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
from idlecast.models.history import HOUR, Ints, StateName
from idlecast.protocol.messages import Hardware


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


def list_hosts(
    view: FleetView, *, search: str = "", among: Collection[HostCondition] = CONDITIONS, offset: int = 0, limit: int
) -> tuple[int, list[HostSummary]]:
    """How many hosts match, and a page of them by name. `search` is any part of a name, a label or an id."""
    with view.lock:
        now_s = view.now_s()
        conditions = view.conditions(now_s)
        wanted = has_condition(conditions, among)
        if text := search.strip().casefold():
            wanted &= np.array([text in key for key in view.sort_keys], np.bool_)
        order = view.order()
        rows = order[wanted[order]]
        return len(rows), _summaries(view, rows[offset : offset + limit], conditions, now_s)


def summary_of(view: FleetView, host: str) -> HostSummary | None:
    with view.lock:
        if host not in view.rows:
            return None
        now_s = view.now_s()
        return _summaries(view, np.array([view.rows[host]]), view.conditions(now_s), now_s)[0]


def _summaries(view: FleetView, rows: Ints, conditions: np.ndarray, now_s: float) -> list[HostSummary]:
    summaries = []
    standings = view.standings
    claims = claimed_chances(view, rows, HOUR, now_s, view.unheard_s(view.staleness()))
    chances = correct(view, rows, claims, HOUR)
    for row, claim, chance, safe_s in zip(rows, claims, chances, safe_times_s(view, rows, now_s), strict=True):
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
                safe_s=safe_s if idle else None,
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
