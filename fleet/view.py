"""The live state of a fleet, kept in columns so that a question about every host is a few numpy calls.

It does no I/O: the client and the collector feed it the same messages and so give the same answers.
"""

import threading
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple, Protocol, cast, get_args

import numpy as np

from idlecast.fleet.standings import NO_STANDING, Standings
from idlecast.models.contract import OUTLOOK_HOURS, SURVIVAL_HORIZONS_S
from idlecast.models.curve import ENDS_IN_S
from idlecast.models.forecast import LAST_TIME_S
from idlecast.models.history import STATE_NAMES, Bools, Ints, StateName
from idlecast.models.plan_rows import ROW_WIDTH, plan_row
from idlecast.protocol.messages import MAX_CLOCK_AHEAD_S, Forecast, Hardware, ReplayClock, Run, Status, StatusName
from idlecast.protocol.standing import Standing

HostCondition = Literal[
    "idle", "busy", "off", "unknown", "paused", "stopped", "lost", "expired", "clone", "clock_ahead", "held"
]
"""The state of a host whose forecast can be believed, or else the reason why it cannot."""
HostStatus = Literal["online", "paused", "stopped", "lost", "expired", "clone", "clock_ahead", "held"]
CONDITIONS: tuple[HostCondition, ...] = get_args(HostCondition)
CONDITION_CODES = {name: code for code, name in enumerate(CONDITIONS)}
UNUSED_ROW = len(CONDITIONS)
RETAINED_HOSTS = 20_000
"""The most hosts whose retained messages a broker can be trusted to send to a new subscriber."""

SINCE_TOLERANCE_S = 5
"""An agent works `since` out anew for each forecast, from rounded times."""

_ONLINE = -1
_COLUMNS = (
    "forecasts",
    "horizon_chances",
    "outlooks",
    "plans",
    "id_prefixes",
    "standing_rows",
    "_is_held",
    "_offline_codes",
    "_clone_until",
)
_FORECAST = np.dtype(
    [
        ("issued_at", np.float64),
        ("expires_at", np.float64),
        ("since", np.float64),
        ("cores", np.float64),
        ("ends_in_s", np.float64),
        ("safe_s", np.float64),
        ("free_memory_bytes", np.int64),
        ("state", np.int8),
        ("known", np.bool_),
        ("has_curve", np.bool_),
        ("has_outlook", np.bool_),
        ("synthetic", np.bool_),
        ("learning", np.bool_),
    ],
    align=True,
)
_NO_FORECAST = np.zeros((), _FORECAST)
_NO_FORECAST["ends_in_s"] = np.inf
_NO_FORECAST["safe_s"] = np.nan
_NO_FORECAST["state"] = CONDITION_CODES["unknown"]


def state_and_status(condition: HostCondition) -> tuple[StateName, HostStatus]:
    if condition in STATE_NAMES:
        return condition, "online"
    return "unknown", cast(HostStatus, condition)


def has_condition(codes: np.ndarray, among: Collection[HostCondition]) -> Bools:
    """For each code from `FleetView.conditions`."""
    matches: Bools = np.array([name in among for name in CONDITIONS] + [False])[codes]
    return matches


class Presence(NamedTuple):
    """The newest known run of a host, and its status."""

    status: StatusName
    run: Run


class Staleness(NamedTuple):
    """A view may have missed all that happened in the last `for_s` real seconds."""

    reason: str
    for_s: float


def _is_superseded(run: Run, known: Run) -> bool:
    return run.id != known.id and run.started_ms < known.started_ms


def _has_ended(status: StatusName) -> bool:
    return status in ("lost", "stopped")


class Observer(Protocol):
    """Is told of changes with the view's lock held."""

    def look_at(self, host: str) -> None:
        """Called just before and just after the host may change."""

    def saw_interruption(self, host: str) -> None:
        """An idle host's next forecast tells of a new idle spell: it was away in between, unheard."""


class _Changing:
    """Holds the view's lock, and shows the host to its observer on either side of a change."""

    def __init__(self, view: "FleetView", host: str) -> None:
        self._view = view
        self._host = host

    def __enter__(self) -> None:
        self._view.lock.acquire()
        if self._view.observer:
            self._view.observer.look_at(self._host)

    def __exit__(self, *_: object) -> None:
        try:
            if self._view.observer:
                self._view.observer.look_at(self._host)
        finally:
            self._view.lock.release()


class FleetView:
    """Hold `lock` while reading the columns, which have a row for each host and some vacant ones."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.lock = threading.RLock()
        self.clock = clock
        self.staleness: Callable[[], Staleness | None] = lambda: None
        """Set by whoever feeds the view, as only they know whether it is cut off."""
        self.observer: Observer | None = None
        self.replay: ReplayClock | None = None
        self.rows: dict[str, int] = {}
        self.hosts: list[str] = []
        self.labels: list[str | None] = []
        self.hardware: list[Hardware | None] = []
        self.sort_keys: list[str] = []
        """What hosts are sorted and searched by: the name and the label in lower case, then the id."""
        self.standings = Standings()
        self.id_prefixes = np.zeros(0, np.uint64)
        """The first eight bytes of each id, as a number that sorts as they do."""
        self.standing_rows = np.zeros(0, np.int64)
        """Each host's row in `standings`."""
        self._is_held = np.zeros(0, np.bool_)
        self.forecasts = np.zeros(0, _FORECAST)
        self.horizon_chances = np.zeros((0, len(SURVIVAL_HORIZONS_S)), np.float32)
        """Ten points of each curve, by which a large fleet is shortlisted. Answers come from `plans`."""
        self.outlooks = np.zeros((0, OUTLOOK_HOURS), np.float32)
        self.plans = np.zeros((0, ROW_WIDTH), np.float32)
        """Each host's `plan_row`, which begins with its survival curve."""
        self._offline_codes = np.zeros(0, np.int8)
        self._clone_until = np.zeros(0, np.float64)
        self._presences: dict[str, Presence] = {}
        self._backdated_runs: dict[str, Run] = {}
        """Runs that said `online` after a newer one. Either the message came late, or the clock was set back."""
        self._unused_rows: list[int] = []
        self._by_name: list[int] = []
        self._order: Ints | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def now_s(self) -> float:
        """The fleet's time: the replayed clock if it has one."""
        return min(max(self.replay.now_s(self.clock()), 0), LAST_TIME_S) if self.replay else self.clock()

    def unheard_s(self, stale: Staleness | None) -> float:
        """How long the view has been cut off, in the fleet's time."""
        if stale is None:
            return 0.0
        return stale.for_s * (self.replay.speed if self.replay else 1)

    def presence(self, host: str) -> Presence | None:
        return self._presences.get(host)

    def runs(self) -> dict[str, Run]:
        return {host: presence.run for host, presence in self._presences.items()}

    def issued_at(self, host: str) -> int:
        """0 for a host with no forecast."""
        with self.lock:
            row = self.rows.get(host)
            return 0 if row is None else int(self.forecasts["issued_at"][row])

    def is_late(self, status: Status) -> bool:
        """A run that has ended stays ended, and one that was replaced has no more to say."""
        known = self._presences.get(status.host)
        if known is None:
            return False
        if _is_superseded(status.run, known.run):
            # A paused host sends no forecast that could show its clock to have been set back.
            return not (status.status == "paused" and _has_ended(known.status))
        return status.run.id == known.run.id and _has_ended(known.status) and not _has_ended(status.status)

    def apply_status(self, status: Status) -> bool:
        """False for one that came late."""
        with _Changing(self, status.host):
            if not self.is_late(status):
                self.set_presence(status.host, Presence(status.status, status.run))
                return True
            if status.status == "online":
                self._backdated_runs[status.host] = status.run
            elif self._backdated_runs.get(status.host) == status.run:
                del self._backdated_runs[status.host]
            return False

    def apply_forecast(self, forecast: Forecast) -> bool:
        """False for one that was overtaken on its way."""
        with _Changing(self, forecast.host):
            if forecast.replay and (self.replay is None or forecast.replay.wall_at >= self.replay.wall_at):
                self.replay = forecast.replay
            if self._begins_run(forecast):
                self._backdated_runs.pop(forecast.host, None)
                self.set_presence(forecast.host, Presence("online", forecast.run))
            row = self.rows[forecast.host]
            # One from the future was issued by a wrong clock, and must not shut out the corrected ones.
            if forecast.issued_at < self.forecasts["issued_at"][row] <= self.now_s():
                return False
            if self.observer and self._tells_of_interruption(row, forecast):
                self.observer.saw_interruption(forecast.host)
            self._write(row, forecast)
            return True

    def apply_standing(self, standing: Standing) -> None:
        with _Changing(self, standing.host):
            self.standings.put(standing)
            self._link_standing(standing.host)

    def drop_standing(self, host: str) -> None:
        with _Changing(self, host):
            self.standings.drop(host)
            self._link_standing(host)

    def set_presence(self, host: str, presence: Presence) -> None:
        with self.lock:
            row = self.rows.get(host)
            if row is None:
                row = self._add(host)
            elif presence.status == "online" and _has_ended(self._presences[host].status):
                self.forecasts["expires_at"][row] = 0  # much may have happened since the run that made it
            self._presences[host] = presence
            self._offline_codes[row] = _ONLINE if presence.status == "online" else CONDITION_CODES[presence.status]

    def drop_forecast(self, host: str) -> bool:
        with _Changing(self, host):
            if (row := self.rows.get(host)) is not None:
                synthetic = self.forecasts["synthetic"][row]
                self.forecasts[row] = _NO_FORECAST
                self.forecasts["synthetic"][row] = synthetic
            return row is not None

    def expire(self, host: str) -> None:
        """Takes the host off offer until its next forecast."""
        with _Changing(self, host):
            if (row := self.rows.get(host)) is not None:
                self.forecasts["expires_at"][row] = 0

    def mark_clone(self, host: str, for_s: float) -> None:
        with _Changing(self, host):
            if (row := self.rows.get(host)) is not None:
                self._clone_until[row] = self.clock() + for_s

    def drop_host(self, host: str) -> bool:
        with _Changing(self, host):
            row = self.rows.pop(host, None)
            if row is None:
                return False
            del self._presences[host]
            self._backdated_runs.pop(host, None)
            self.hosts[row] = ""
            self.labels[row] = None
            self.hardware[row] = None
            self.sort_keys[row] = ""
            self.standing_rows[row] = NO_STANDING
            self._is_held[row] = False
            self.forecasts[row] = _NO_FORECAST
            self._offline_codes[row] = UNUSED_ROW
            self._clone_until[row] = 0
            self._unused_rows.append(row)
            return True

    def conditions(self, now_s: float, rows: slice | None = None) -> np.ndarray:
        """Each row's index in `CONDITIONS`, or `UNUSED_ROW`."""
        rows = rows or slice(len(self.hosts))
        forecasts = self.forecasts[rows]
        offline_codes = self._offline_codes[rows]
        codes = forecasts["state"].copy()
        codes[(forecasts["expires_at"] <= now_s) & forecasts["known"]] = CONDITION_CODES["expired"]
        codes[forecasts["issued_at"] > now_s + MAX_CLOCK_AHEAD_S] = CONDITION_CODES["clock_ahead"]
        codes = np.where(offline_codes == _ONLINE, codes, offline_codes)
        codes[self._clone_until[rows] > self.clock()] = CONDITION_CODES["clone"]
        codes[self._is_held[rows]] = CONDITION_CODES["held"]
        return codes

    def claiming_idle(self) -> list[str]:
        """The hosts that are on offer, or would be once a hold or the suspicion of a clone has ended."""
        forecasts = self.forecasts[: len(self.hosts)]
        is_idle = (forecasts["state"] == CONDITION_CODES["idle"]) & (forecasts["expires_at"] > self.now_s())
        is_online = self._offline_codes[: len(self.hosts)] == _ONLINE
        return [self.hosts[row] for row in np.flatnonzero(is_idle & is_online).tolist()]

    def order(self) -> Ints:
        """The rows by name."""
        if self._order is None:
            self._by_name.sort(key=self.sort_keys.__getitem__)  # nearly sorted already, so nearly linear
            self._order = np.array(self._by_name, np.int64)
        return self._order

    def _begins_run(self, forecast: Forecast) -> bool:
        known = self._presences.get(forecast.host)
        if known is None:
            return True
        if not _is_superseded(forecast.run, known.run):
            return forecast.run.id != known.run.id
        # A run that still publishes after the known one began has only been dated by a clock that was set back.
        known_began_s = known.run.started_ms / 1000
        outlives_known = forecast.issued_at > known_began_s or known_began_s > self.clock() + MAX_CLOCK_AHEAD_S
        return outlives_known and forecast.run == self._backdated_runs.get(forecast.host)

    def _tells_of_interruption(self, row: int, forecast: Forecast) -> bool:
        was_idle = self.forecasts["state"][row] == CONDITION_CODES["idle"]
        is_new_spell = forecast.now.since > self.forecasts["issued_at"][row] + SINCE_TOLERANCE_S
        return bool(was_idle and is_new_spell and forecast.now.state == "idle")

    def _add(self, host: str) -> int:
        if self._unused_rows:
            row = self._unused_rows.pop()
        else:
            row = len(self.hosts)
            self.hosts.append(host)
            self.labels.append(None)
            self.hardware.append(None)
            self.sort_keys.append("")
            self._by_name.append(row)
            if row == len(self.forecasts):
                self._grow(max(64, row // 2))
        self.rows[host] = row
        self.hosts[row] = host
        self.id_prefixes[row] = int.from_bytes(host.encode()[:8].ljust(8, b"\0"))
        self.forecasts[row] = _NO_FORECAST
        self._link_standing(host)
        return row

    def _link_standing(self, host: str) -> None:
        if (row := self.rows.get(host)) is not None:
            self.standing_rows[row] = self.standings.rows.get(host, NO_STANDING)
            self._is_held[row] = host in self.standings.held
            self._update_sort_key(row)

    def _update_sort_key(self, row: int) -> None:
        name = self.standings.names[self.standing_rows[row]]
        key = "\n".join(part.casefold() for part in (name, self.labels[row], self.hosts[row]) if part)
        if key != self.sort_keys[row]:
            self.sort_keys[row] = key
            self._order = None

    def _grow(self, more: int) -> None:
        for name in _COLUMNS:
            column = getattr(self, name)
            grown = np.zeros((len(column) + more, *column.shape[1:]), column.dtype)
            grown[: len(column)] = column
            setattr(self, name, grown)

    def _write(self, row: int, forecast: Forecast) -> None:
        curve = forecast.survival
        now = forecast.now
        self.plans[row] = plan_row(forecast)
        self.forecasts[row] = (  # in the order of _FORECAST's fields
            forecast.issued_at,
            forecast.expires_at,
            now.since,
            now.cores,
            self.plans[row, ENDS_IN_S],
            np.nan if forecast.safe_s is None else forecast.safe_s,
            forecast.hardware.free_memory_bytes if forecast.hardware else 0,
            STATE_NAMES.index(now.state),
            True,
            curve is not None,
            forecast.outlook is not None,
            forecast.synthetic,
            forecast.trust.learning,
        )
        if curve is not None:
            self.horizon_chances[row] = curve.chances
        if forecast.outlook is not None:
            self.outlooks[row] = forecast.outlook
        if forecast.label != self.labels[row]:
            self.labels[row] = forecast.label
            self._update_sort_key(row)
        self.hardware[row] = forecast.hardware
