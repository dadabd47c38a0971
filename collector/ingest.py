"""Checks each message, applies it to the live view and the audit, and hands it to the writer."""

import time
from collections import Counter, OrderedDict
from collections.abc import Callable

from idlecast.collector.auditor import Auditor
from idlecast.collector.limits import RateLimit, Refusal, Refusals
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.standing_publisher import StandingPublisher
from idlecast.collector.storage.store import HostRow
from idlecast.collector.storage.writer import Writer
from idlecast.fleet.belief import Belief, Delivery
from idlecast.fleet.clones import CloneDetector
from idlecast.models.history import HOUR
from idlecast.models.promises import promise_of
from idlecast.protocol.messages import Ack, BadMessage, Forecast, HistoryBatch, Status, decode, encode
from idlecast.protocol.topics import FORECAST, HISTORY, STATUS, Topic, is_replayed, parse_topic

LEAVES = (STATUS, FORECAST, HISTORY)


class Ingest:
    """All of its state is guarded by the view's lock."""

    def __init__(
        self,
        settings: CollectorSettings,
        belief: Belief,
        writer: Writer,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.accepted = Counter(dict.fromkeys(LEAVES, 0))
        self.refusals = Refusals()
        self._settings = settings
        self._belief = belief
        self._view = view = belief.view
        self._writer = writer
        self._monotonic = monotonic
        self._is_rate_limited = not is_replayed(settings.fleet)
        self._status_limit = RateLimit(settings.messages_per_minute, settings.message_burst)
        self._history_limit = RateLimit(settings.messages_per_minute, settings.message_burst)
        self._clones = CloneDetector()
        self._requested: set[str] = set()
        self._pending_requests: OrderedDict[str, bool] = OrderedDict()
        """The hosts to ask for a batch, each with whether one that it sends unasked will do."""
        self.standings = StandingPublisher(settings, view)
        self.auditor = Auditor(view, writer, self.standings)
        self._audit = self.auditor.audit
        writer.on_host_erased = self.erase
        writer.on_database_replaced = self.request_all_reports

    def receive(self, topic_text: str, payload: bytes, delivery: Delivery = Delivery.FIRST) -> None:
        topic = parse_topic(topic_text)
        if topic is None or topic.fleet != self._settings.fleet:
            self._refuse("topic", topic_text, "a host id is 1 to 64 of a-z, 0-9 and '-'")
        elif topic.leaf in LEAVES:  # the rest are our own acks, or belong to a later version
            with self._view.lock:
                try:
                    self._receive(topic, payload, delivery)
                except BadMessage as error:
                    self._refuse(error.fault, topic, f"{error}; check that host's agent")
            if topic.leaf == HISTORY:
                self._writer.commit_soon()

    def drop(self, host: str, delivery: Delivery = Delivery.FIRST) -> bool:
        with self._view.lock:
            self._requested.discard(host)
            self._pending_requests.pop(host, None)
            self._clones.forget(host)
            return self._belief.take_cleared_status(host, delivery)

    def erase(self, host: str) -> None:
        with self._view.lock:
            self.drop(host)
            self.auditor.forget(host)

    def request_all_reports(self) -> None:
        """The database is new, so each connected host is asked for its history again."""
        with self._view.lock:
            self._requested.clear()
            self.auditor.save_all()
            for host in self._view.rows:
                self._save_host(host, None)

    def next_requests(self, most: int) -> list[Ack]:
        """The next acks that make a host send a batch, and so say where it stands."""
        with self._view.lock:
            hosts = self._belief.next_to_ask(most)
            for host in hosts:
                self._pending_requests.pop(host, None)
            while self._pending_requests and len(hosts) < most:
                hosts.append(self._pending_requests.popitem(last=False)[0])
            now_s = int(self._view.clock())
            return [
                Ack(host=host, stream=None, upto=0, collector_time=now_s, clone=self._is_clone(host)) for host in hosts
            ]

    def request_report(self, host: str) -> None:
        with self._view.lock:
            self._pending_requests[host] = False

    def _receive(self, topic: Topic, payload: bytes, delivery: Delivery) -> None:
        host = topic.host
        is_repeat = delivery is not Delivery.FIRST
        settings = self._settings
        if not payload:
            self._clear(topic, delivery)
        elif self._is_one_too_many(host):
            self._refuse("too_many_hosts", topic, f"the fleet has {settings.max_hosts} hosts; raise max_hosts")
        elif topic.leaf == HISTORY:
            batch = decode(HistoryBatch, topic, payload)
            self._belief.heard_from(host, delivery)
            if self._is_within_rate_limit(self._history_limit, topic, is_repeat):
                self._apply_history(topic, batch, is_repeat)
        elif topic.leaf == FORECAST:
            forecast = decode(Forecast, topic, payload)
            if self._is_within_rate_limit(self._status_limit, topic, is_repeat):
                self._apply_forecast(forecast, delivery)
            elif host in self._view.rows and forecast.issued_at >= self._view.issued_at(host):
                self._audit.saw_forecast(forecast, self._view.now_s())  # a flood neither breaks a promise nor hides one
        else:
            status = decode(Status, topic, payload)
            if status.status != "online" and not self._view.is_late(status):
                self._saw_leave(host, delivery)
            if self._is_within_rate_limit(self._status_limit, topic, is_repeat):
                self._apply_status(status, delivery)

    def _saw_leave(self, host: str, delivery: Delivery) -> None:
        if delivery is not Delivery.AGAIN:  # which tells of an unknown time
            self._audit.saw_leave(host, self._view.now_s())

    def _is_one_too_many(self, host: str) -> bool:
        out_of_view = len(self._audit.packed) - len(self._view)  # hosts that have left keep their audits
        full = max(len(self._view), len(self._requested), out_of_view // 2) >= self._settings.max_hosts
        return full and host not in self._view.rows and host not in self._requested

    def _is_within_rate_limit(self, limit: RateLimit, topic: Topic, is_repeat: bool) -> bool:
        if is_repeat or not self._is_rate_limited or limit.allows(topic.host, self._monotonic()):
            self.accepted[topic.leaf] += 1
            return True
        if topic.leaf != HISTORY:
            self._view.expire(topic.host)  # what was refused may have said that it is busy or gone
        rate = self._settings.messages_per_minute
        self._refuse("too_frequent", topic, f"over {rate} a minute; check that host, or raise messages_per_minute")
        return False

    def _clear(self, topic: Topic, delivery: Delivery) -> None:
        if topic.leaf != HISTORY:
            self._saw_leave(topic.host, delivery)
        if topic.leaf == STATUS:
            self.drop(topic.host, delivery)
            self.auditor.save(topic.host)  # its audit stays, or a host could shed its promises in this way
            self._writer.changes.hide(topic.host)
        elif topic.leaf == FORECAST and self._belief.take_cleared_forecast(topic.host, delivery):
            self._save_host(topic.host, b"")

    def _apply_status(self, status: Status, delivery: Delivery) -> None:
        if status.forget:
            self.erase(status.host)
            self._writer.changes.erase(status.host)
        elif self._belief.take_status(status, delivery):
            self._save_host(status.host, None)

    def _apply_forecast(self, forecast: Forecast, delivery: Delivery) -> None:
        host = forecast.host
        hour_s = forecast.issued_at // HOUR * HOUR
        promised = hour_s <= self._view.issued_at(host) < hour_s + HOUR
        believed = self._belief.take_forecast(forecast, delivery)
        if believed:
            self._audit.saw_forecast(believed, self._view.now_s())
        # Encoding it again leaves out unknown fields, which bounds what is stored.
        self._save_host(host, encode(believed) if believed else None)
        if delivery is Delivery.FIRST:
            self._check_for_clone(host, forecast.run.id, -forecast.issued_at)
        if not promised and not self._is_clone(host):
            promise = promise_of(forecast, forecast.issued_at - forecast.clock_offset_s)
            self._writer.changes.promises.setdefault((host, hour_s), promise)

    def _apply_history(self, topic: Topic, batch: HistoryBatch, is_repeat: bool) -> None:
        self._requested.add(batch.host)
        if self._pending_requests.get(batch.host):
            del self._pending_requests[batch.host]
        if not is_repeat:
            self._check_for_clone(batch.host, batch.run.id, abs(hash((batch.echo, batch.first, len(batch.records)))))
        clone = self._is_clone(batch.host)
        if clone:
            self._refuse("clone", topic, "two machines share this id; run `idlecast reset-identity` on one")
        self._writer.changes.batches.append((batch, clone))

    def _save_host(self, host: str, forecast: bytes | None) -> None:
        if presence := self._view.presence(host):
            self.standings.note_presence(host)
            self._writer.changes.put_host(host, HostRow(int(self._view.now_s()), presence, forecast))
            if host not in self._requested and presence.status in ("online", "paused"):
                self._requested.add(host)
                self._pending_requests.setdefault(host, True)

    def _check_for_clone(self, host: str, run_id: str, message_id: int) -> None:
        """A change of run is followed by a request, which two live runs both answer."""
        now_s = self._monotonic()
        was_clone = self._is_clone(host)
        if not self._clones.observe(host, run_id, message_id, now_s):
            return
        remaining_s = self._clones.remaining_s(host, now_s)
        if remaining_s:
            self._view.mark_clone(host, remaining_s)
        if not was_clone:
            self._pending_requests[host] = False

    def _is_clone(self, host: str) -> bool:
        return self._clones.remaining_s(host, self._monotonic()) > 0

    def _refuse(self, reason: Refusal, topic: Topic | str, detail: str) -> None:
        self.refusals.add(reason, str(topic), detail, self._monotonic())
