"""What a reader of the broker believes of each host, above all after a break. The collector and `Fleet` each feed one.

It is a state machine with no I/O, and its times are by the monotonic clock that it is given.

    cut off --connected--> catching up --caught_up--> roll call --all accounted for--> current
       ^------------------------------- disconnected ---------------------------------------'

A broker forgets its clients' wills when it restarts, so after a break a host that says "idle" may be dead. Four rules:

1. Only a sign of life confirms a host: not what was retained, queued during the break, or delivered again.
2. A message that comes again, behind newer ones, may take a host off offer but never puts it on. The host is asked.
3. The collector asks the unconfirmed hosts, and withdraws those that stay silent. Other readers cannot ask, so they
   wait for as long as that takes. Until then, each says that its view is stale.
   It also asks a host whose retained messages are out of date, as after a late will, and so mends them for others.
4. Doubt stops new work at once. Running work leaves on evidence of the owner, or when the doubt has lasted too long.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from enum import Enum, auto

from msgspec.structs import replace

from idlecast.fleet.snapshot import Snapshot
from idlecast.fleet.view import CONDITIONS, RETAINED_HOSTS, FleetView, HostCondition, Staleness
from idlecast.protocol.messages import PUBLISH_EVERY_S, Forecast, Status
from idlecast.protocol.standing import Standing
from idlecast.runtime.settings import LONGEST_RETRY_S

ASKED_A_SECOND = 200
DOUBT_LIMIT_S = 120
"""A restart of the broker or of an agent must cost no job, but an owner may have returned unheard."""
TIME_TO_RETURN_S = LONGEST_RETRY_S + 15
"""Agents back off while the broker is away, so the last of them connects this long after it is back."""
FILLED_AFTER_S = 1.2 * PUBLISH_EVERY_S
"""By then every live host has published again, jitter included."""

_OWNERS_WORD: tuple[HostCondition, ...] = ("busy", "paused", "held")
_ROLL_CALL = "after a break in the connection to the broker, hosts are being asked whether they are still there"


class Delivery(Enum):
    FIRST = auto()
    RETAINED = auto()
    AGAIN = auto()
    """MQTT's DUP flag. NATS sends what was unacknowledged at a break 30 s later, behind newer messages."""

    @classmethod
    def of(cls, retain: bool, dup: bool) -> "Delivery":
        if dup:
            return cls.AGAIN
        return cls.RETAINED if retain else cls.FIRST


class Verdict(Enum):
    FREE = auto()
    """It may take new work."""
    IN_DOUBT = auto()
    """It keeps the work that it has, and takes no more."""
    TAKEN = auto()
    """Its owner or the operator wants it back, so its work must stop."""
    GONE = auto()
    """It is off, or the doubt has lasted too long, so its work must leave."""


class _Phase(Enum):
    CUT_OFF = auto()
    CATCHING_UP = auto()
    ROLL_CALL = auto()
    CURRENT = auto()


def withdrawn(forecast: Forecast) -> Forecast:
    """A copy that offers nothing, but can still be planned with."""
    return replace(forecast, expires_at=forecast.issued_at)


class Belief:
    """Hold the view's lock for every call.

    Only the collector `calls_roll`. Its session queues messages during a break, so it misses none.
    `silence` is what to say when the connection is up and nothing comes. The view given is `stored_age_s` old.
    """

    def __init__(
        self,
        view: FleetView,
        monotonic: Callable[[], float],
        keepalive_s: float,
        *,
        calls_roll: bool,
        problem: str = "not connected yet",
        silence: str = "the connection has gone silent",
        stored_age_s: float = 0,
    ) -> None:
        self.view = view
        self.current_at = monotonic()
        """The view holds all that was published before this time."""
        self.snapshot = Snapshot(FleetView(view.clock))
        self._monotonic = monotonic
        self._keepalive_s = keepalive_s
        self._calls_roll = calls_roll
        self._problem = problem
        self._silence = silence
        self._phase = _Phase.CUT_OFF
        self._break_at: float | None = self.current_at - stored_age_s
        """When the view was last current, from a break until the end of its roll call."""
        self._connected_at = self.current_at
        self._is_whole = False
        self._has_every_standing = False
        self._alive: set[str] = set()
        """The hosts that gave a sign of life while the reader was catching up."""
        self._to_ask: OrderedDict[str, None] = OrderedDict()
        self._asked_at: OrderedDict[str, float] = OrderedDict()
        self._all_asked_at = self.current_at
        self._doubted_at: dict[str, float] = {}

    # What happens to the connection

    def disconnected(self, problem: str) -> None:
        self._phase = _Phase.CUT_OFF
        self._problem = problem
        if self._calls_roll:
            self._to_ask.update(dict.fromkeys(self._asked_at))
        self._asked_at.clear()
        if self._break_at is None:
            self._break_at = self.current_at

    def connected(self, *, with_retained: bool = True) -> None:
        self.disconnected(self._problem)
        self._phase = _Phase.CATCHING_UP
        self._connected_at = self._monotonic()
        self._alive.clear()
        self._is_whole = self._calls_roll
        if not self._calls_roll:
            self.snapshot = Snapshot(self.view, is_sent=with_retained)
            if not len(self.view):  # a newcomer has seen no break, and takes the broker's word
                self._break_at = None

    def saw_all_until(self, at: float) -> None:
        self.current_at = max(self.current_at, at)

    def caught_up(self) -> None:
        """The broker has sent all that it held for this reader."""
        if self._phase is not _Phase.CATCHING_UP:
            return
        self._phase = _Phase.ROLL_CALL
        self._has_every_standing = self.snapshot.is_whole()
        if self._has_every_standing:
            self.saw_whole_fleet()
        idle = [] if self._break_at is None else self.view.claiming_idle()
        unconfirmed = [host for host in idle if host not in self._alive]
        self._alive.clear()
        if self._calls_roll:
            self._to_ask.update(dict.fromkeys(unconfirmed))
        else:
            # The collector takes up to a keepalive to reconnect and catch up.
            self._all_asked_at = self._connected_at + self._keepalive_s + len(idle) / ASKED_A_SECOND
            self._asked_at = OrderedDict.fromkeys(unconfirmed, self._all_asked_at)
        self._end_roll_call_if_done()

    def saw_whole_fleet(self) -> None:
        """What was known before this connection, and has not come again, was cleared or lost meanwhile."""
        self._is_whole = True
        while self.snapshot.missing_forecasts:
            self.view.expire(self.snapshot.missing_forecasts.pop())

    # What comes through it

    def heard_from(self, host: str, delivery: Delivery) -> None:
        """For a message that only the host can have sent, such as its history."""
        if self._is_sign_of_life(delivery):
            self._confirm(host)

    def take_status(self, status: Status, delivery: Delivery) -> bool:
        """Whether the view took it."""
        host = status.host
        if delivery is Delivery.RETAINED and not self._is_whole:
            self.snapshot.count_status(status)
        if delivery is Delivery.AGAIN and status.status in ("online", "paused"):
            if self.view.presence(host) == (status.status, status.run) or self.view.is_late(status):
                return False
            self._ask(host)
            return status.status == "paused" and self.view.apply_status(status)
        if self.view.apply_status(status):
            if status.status != "online":  # else its forecast is yet to say whether it is still idle
                self.heard_from(host, delivery)
            return True
        if delivery is Delivery.RETAINED or (delivery is Delivery.FIRST and status.status == "lost"):
            self._ask(host)
        return False

    def take_forecast(self, forecast: Forecast, delivery: Delivery) -> Forecast | None:
        """The forecast as the view took it; None if it holds a later word."""
        host = forecast.host
        known_at = self.view.issued_at(host)
        if forecast.issued_at == known_at:  # an older one means that the broker has lost what we hold
            self.snapshot.missing_forecasts.discard(host)
        if delivery is Delivery.RETAINED and not self._is_whole:
            self.snapshot.count_forecast(host)
        offers = forecast.now.state == "idle" and forecast.expires_at > forecast.issued_at
        if offers and forecast.issued_at == known_at and not self._is_sign_of_life(delivery):
            if delivery is Delivery.RETAINED and self._would_be_offered(forecast):
                self._ask(host)
            return None  # it may have been withdrawn since
        if delivery is Delivery.AGAIN:
            if forecast.issued_at < known_at:
                return None
            self._ask(host)
            forecast = withdrawn(forecast) if offers else forecast
        if not self.view.apply_forecast(forecast):
            if delivery is Delivery.RETAINED:
                self._ask(host)
            return None
        self.snapshot.missing_forecasts.discard(host)
        if self._is_sign_of_life(delivery) or self._is_fresh_from_new_run(forecast):
            self._confirm(host)
        return forecast

    def take_cleared_forecast(self, host: str, delivery: Delivery) -> bool:
        """Whether the host is in the view."""
        self.heard_from(host, delivery)
        if delivery is Delivery.AGAIN and self.view.issued_at(host):
            self._ask(host)
        return self.view.drop_forecast(host)

    def take_cleared_status(self, host: str, delivery: Delivery) -> bool:
        """Whether the host was in the view."""
        self._confirm(host)
        if delivery is Delivery.AGAIN and host in self.view.rows:
            self._ask(host)
        return self.view.drop_host(host)

    def take_standing(self, host: str, standing: Standing | None, delivery: Delivery) -> None:
        if delivery is Delivery.RETAINED:
            self.snapshot.count_standing()
        self.snapshot.missing_standings.discard(host)
        if standing:
            self.view.apply_standing(standing)
        else:
            self.view.drop_standing(host)

    # What time brings

    def next_to_ask(self, most: int) -> list[str]:
        if self._is_behind():  # an answer could not be told from the backlog
            return []
        hosts = [self._to_ask.popitem(last=False)[0] for _ in range(min(most, len(self._to_ask)))]
        self._asked_at.update(dict.fromkeys(hosts, self._monotonic()))
        return hosts

    def advance(self) -> list[str]:
        """Returns the hosts that it withdrew, for the collector to tell other readers."""
        if self._phase is _Phase.CUT_OFF:
            return []
        if not self._is_whole and self.current_at - self._connected_at >= FILLED_AFTER_S:
            self.saw_whole_fleet()
            self._release_unrepeated_holds()
        overdue_before = self.current_at - self._keepalive_s / 2
        silent = []
        while self._asked_at and next(iter(self._asked_at.values())) < overdue_before:
            silent.append(self._asked_at.popitem(last=False)[0])
        absent = silent if self._calls_roll else []  # to another reader, the collector's silence confirms them
        for host in absent:
            self.view.expire(host)
        # A broker that has lost its store lacks every standing, until the collector has repeated them.
        if self._awaits_standings() and (self.snapshot.has_outlived_break or self._all_asked_at < overdue_before):
            while self.snapshot.missing_standings:
                self.view.drop_standing(self.snapshot.missing_standings.pop())
        self._end_roll_call_if_done()
        return absent

    # What follows

    def link_problem(self) -> str | None:
        """Why messages do not get through to this reader."""
        if self._phase is _Phase.CUT_OFF:
            return self._problem
        return self._silence if self._monotonic() - self.current_at > self._keepalive_s else None

    def staleness(self, outside_problem: str | None = None) -> Staleness | None:
        reason = outside_problem or self.link_problem()
        if reason is None and self._break_at is not None and len(self.view):
            reason = _ROLL_CALL
        if reason is None:
            return None
        return Staleness(reason, round(self._monotonic() - self._last_current_at(), 1))

    def is_complete(self) -> bool:
        return self._is_whole and self.staleness() is None

    def verdicts(self, hosts: Mapping[str, str | None]) -> dict[str, Verdict]:
        """For each place that runs work, such as a node, given its host if it has one. Ask for them all each time."""
        now = self._monotonic()
        conditions = self.view.conditions(self.view.now_s())
        is_heard = self.link_problem() is None and self._phase is not _Phase.CATCHING_UP
        verdicts = {}
        doubted_at = {}
        for place, host in hosts.items():
            row = self.view.rows.get(host or "")
            condition = None if row is None else CONDITIONS[conditions[row]]
            is_confirmed = is_heard and host not in self._asked_at and host not in self._to_ask
            is_missing = row is None or host in self.snapshot.missing_forecasts
            if condition in _OWNERS_WORD:
                verdicts[place] = Verdict.TAKEN
            elif condition == "off":
                verdicts[place] = Verdict.GONE
            elif condition == "idle" and is_confirmed and not is_missing:
                verdicts[place] = Verdict.FREE
            elif is_heard and is_missing and not self._is_whole:  # the broker's omission, which FILLED_AFTER_S ends
                verdicts[place] = Verdict.IN_DOUBT
            else:
                doubted_at[place] = self._doubted_at.get(place, now if is_confirmed else self._last_current_at())
                verdicts[place] = Verdict.IN_DOUBT if now < self._doubt_ends_at(doubted_at[place]) else Verdict.GONE
        self._doubted_at = doubted_at
        return verdicts

    def _doubt_ends_at(self, doubted_at: float) -> float:
        """A broker that returns in time gives hosts the time to return to it. One that comes and goes earns no more."""
        limit_at = doubted_at + DOUBT_LIMIT_S
        is_back_in_time = self._phase is not _Phase.CUT_OFF and self._connected_at < limit_at
        return max(limit_at, self._connected_at + TIME_TO_RETURN_S) if is_back_in_time else limit_at

    def _last_current_at(self) -> float:
        return self.current_at if self._break_at is None else self._break_at

    def _is_behind(self) -> bool:
        """A session's backlog may start to come before the connection counts as made."""
        return self._phase in (_Phase.CUT_OFF, _Phase.CATCHING_UP)

    def _is_sign_of_life(self, delivery: Delivery) -> bool:
        is_queued = self._calls_roll and self._is_behind()
        return delivery is Delivery.FIRST and not is_queued

    def _would_be_offered(self, forecast: Forecast) -> bool:
        known = self.view.presence(forecast.host)
        return forecast.expires_at > self.view.now_s() and known is not None and known.status == "online"

    def _is_fresh_from_new_run(self, forecast: Forecast) -> bool:
        """The host found the broker just before we did. Were it dead, its will would not be due yet."""
        if self._calls_roll or not self.snapshot.is_new_run(forecast.host, forecast.run):
            return False
        return abs(self.view.now_s() - forecast.issued_at) <= self._keepalive_s

    def _confirm(self, host: str) -> None:
        self._to_ask.pop(host, None)
        self._asked_at.pop(host, None)
        if self._phase is _Phase.CATCHING_UP and not self._calls_roll:
            self._alive.add(host)

    def _ask(self, host: str) -> None:
        if self._calls_roll and host not in self._asked_at:
            self._to_ask[host] = None

    def _awaits_standings(self) -> bool:
        is_judged = self._phase is _Phase.ROLL_CALL and self._has_every_standing
        return is_judged and bool(self.snapshot.missing_standings)

    def _release_unrepeated_holds(self) -> None:
        """A broker does not send a large fleet's standings, so the collector repeats its holds every five minutes."""
        standings = self.view.standings
        if len(self.view) > RETAINED_HOSTS:
            for host in standings.held & self.snapshot.missing_standings:
                if standing := standings.get(host):
                    self.view.apply_standing(replace(standing, held=False))

    def _end_roll_call_if_done(self) -> None:
        if self._phase is _Phase.ROLL_CALL and not (self._to_ask or self._asked_at or self._awaits_standings()):
            self._phase = _Phase.CURRENT
            self._break_at = None
