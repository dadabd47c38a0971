"""Keeps each host's standing the same in the collector's view and in the broker's retained messages."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable

from idlecast.collector.roster import read_roster, roster_path
from idlecast.collector.settings import CollectorSettings
from idlecast.fleet.standings import NO_STANDING
from idlecast.fleet.view import RETAINED_HOSTS, FleetView
from idlecast.models.history import HOUR
from idlecast.protocol.messages import PUBLISH_EVERY_S, encode
from idlecast.protocol.standing import HorizonRecord, Standing
from idlecast.protocol.topics import STANDING, Topic
from idlecast.runtime.errors import Failure

log = logging.getLogger(__name__)

LARGE_FLEET_REPEATED_EVERY_S = HOUR


class StandingPublisher:
    """Its state is guarded by the view's lock."""

    def __init__(self, settings: CollectorSettings, view: FleetView) -> None:
        self._fleet = settings.fleet
        self._view = view
        self._path = roster_path(settings.data_dir, settings.fleet)
        self._reading = threading.Lock()
        self._stamp = self._roster_stamp()
        self.roster = read_roster(self._path)
        self._changed: OrderedDict[str, None] = OrderedDict()
        self._to_repeat: list[str] = []
        self._all_repeated_at = view.clock()
        self._urgent_repeated_at = view.clock()
        for host in self.roster.entries:
            self.refresh(host)

    def record(self, host: str) -> tuple[HorizonRecord, ...]:
        standings = self._view.standings
        return standings.record(standings.rows.get(host, NO_STANDING))

    def refresh(self, host: str, record: tuple[HorizonRecord, ...] | None = None) -> None:
        """Applies the roster and any new record. A name goes out before its host joins, for Slurm to keep jobs off."""
        view = self._view
        entry = self.roster.entry(host)
        record = self.record(host) if record is None else record
        is_expected = entry.name and not entry.revoked
        if record or entry.held or is_expected or (host in view.rows and (entry.name or entry.tags)):
            view.apply_standing(Standing(host=host, name=entry.name, tags=entry.tags, held=entry.held, record=record))
        elif host in view.standings.rows:
            view.drop_standing(host)
        else:
            return
        self._changed[host] = None

    def note_presence(self, host: str) -> None:
        if host in self.roster.entries and host not in self._view.standings.rows:
            self.refresh(host)

    def read_roster(self) -> None:
        """Takes up what a command has changed. It costs one `stat` if nothing has. Call it without the view's lock."""
        with self._reading:
            stamp = self._roster_stamp()
            if stamp == self._stamp:
                return
            self._stamp = stamp
            try:
                roster = read_roster(self._path)
            except (Failure, OSError) as error:
                log.error("%s. The names, tags and holds last read stay in force", error)
                return
            with self._view.lock:
                changed = roster.entries.items() ^ self.roster.entries.items()
                self.roster = roster
                for host in {host for host, _ in changed}:
                    self.refresh(host)
                    if host in self._changed:  # the operator's word goes before any backlog of records
                        self._changed.move_to_end(host, last=False)

    def repeat_all(self) -> None:
        """For each connect: the broker may have lost its retained messages, or gone back to older ones."""
        with self._view.lock:
            self._to_repeat = list(self._view.standings.rows.keys() | self.roster.entries.keys() | self._changed.keys())
            self._changed.clear()
            self._all_repeated_at = self._view.clock()
            self._repeat_urgent()

    def publish_next(self, most: int, send: Callable[[str, bytes], bool]) -> None:
        """An empty payload clears the topic of a host that has no standing."""
        view = self._view
        with view.lock:
            if len(view) > RETAINED_HOSTS:
                self._repeat_for_new_subscribers()
            hosts = [self._changed.popitem(last=False)[0] for _ in range(min(most, len(self._changed)))]
            hosts += [self._to_repeat.pop() for _ in range(min(most - len(hosts), len(self._to_repeat)))]
            standings = {host: view.standings.get(host) for host in hosts}
        for host, standing in standings.items():
            if not send(str(Topic(self._fleet, host, STANDING)), encode(standing) if standing else b""):
                with view.lock:
                    self._changed[host] = None

    def _repeat_for_new_subscribers(self) -> None:
        """A broker does not send them all of a large fleet's retained messages."""
        now_s = self._view.clock()
        if abs(now_s - self._all_repeated_at) >= LARGE_FLEET_REPEATED_EVERY_S and not self._to_repeat:
            self.repeat_all()
        elif abs(now_s - self._urgent_repeated_at) >= PUBLISH_EVERY_S:
            self._repeat_urgent()

    def _repeat_urgent(self) -> None:
        standings = self._view.standings
        self._to_repeat += [*standings.promise_breakers(), *standings.held]  # the last go first
        self._urgent_repeated_at = self._view.clock()

    def _roster_stamp(self) -> tuple[int, int] | None:
        try:
            stat = self._path.stat()
        except OSError:
            return None
        return stat.st_ino, stat.st_mtime_ns
