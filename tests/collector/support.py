"""A host played by hand, either through a real broker or straight into the collector's ingest."""

import itertools
from contextlib import contextmanager
from unittest import mock

import httpx
import msgspec

from idlecast.collector.ingest import Ingest
from idlecast.collector.service import Collector
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.export_and_erasure import export_records
from idlecast.collector.storage.writer import Writer
from idlecast.fleet.belief import Belief, Delivery
from idlecast.fleet.listing import summary_of
from idlecast.fleet.view import FleetView
from idlecast.protocol.messages import Ack, Forecast, HistoryBatch, Spell, Status, encode
from idlecast.protocol.topics import Topic
from tests.support.brokers import connected
from tests.support.messages import RUN
from tests.support.waiting import wait_until

NOW = 1_800_000_000
_LEAVES = {Status: "status", Forecast: "forecast", HistoryBatch: "history"}
_echoes = itertools.count(1)


def topic_of(message, fleet="default"):
    return str(Topic(fleet, message.host, _LEAVES[type(message)]))


def status(name, host="host-1", run=RUN, **more):
    return Status(host=host, run=run, status=name, **more)


def batch(records=(), first=1, host="host-1", run=RUN, stream="s1", oldest=1):
    records, echo = tuple(records), next(_echoes)
    return HistoryBatch(host=host, run=run, stream=stream, oldest=oldest, first=first, records=records, echo=echo)


def spells(count, start=NOW - 86400, length_s=60):
    return [Spell(("idle", "busy")[i % 2], start + i * length_s, start + (i + 1) * length_s) for i in range(count)]


def stored_spells(settings, host="host-1"):
    return [msgspec.convert(r, Spell) for r in export_records(settings, host) if r["kind"] == "spell"]


class Bench:
    """Ingest, the writer and a real database, on a clock that the test moves."""

    def __init__(self, folder, now=NOW, **settings):
        self.settings = CollectorSettings(data_dir=folder, **settings)
        self.now, self.acks = now, []
        self.open()

    def open(self, before_start=lambda connection: None):
        self.view = FleetView(lambda: self.now)
        belief = Belief(self.view, lambda: self.now, self.settings.keepalive_s, calls_roll=True)
        belief.connected()
        belief.caught_up()  # before the view is loaded, so that there is no roll call
        self.writer = Writer(self.settings, self.view)
        self.ingest = Ingest(self.settings, belief, self.writer, lambda: self.now)
        self.ingest.auditor.audit.random.seed(0)
        self.writer.send = self.acks.append
        self.connection = self.writer._store.connection
        before_start(self.connection)
        self.writer.start()

    def restart(self):
        self.writer.close()
        self.open()

    def send(self, *messages, retained=False, again=False):
        for message in messages:
            self.ingest.receive(topic_of(message, self.settings.fleet), encode(message), Delivery.of(retained, again))

    def flush(self):
        self.writer.flush(90)

    def answer(self, message):
        self.send(message)
        self.flush()
        return self.acks[-1]

    def condition(self, host="host-1"):
        summary = summary_of(self.view, host)
        return summary and summary.condition

    def refused(self):
        return {reason: count for reason, count in self.ingest.refusals.counts.items() if count}


@contextmanager
def serving(folder, access, **settings):
    """A whole collector, once it is subscribed; `http` asks it."""
    with (
        Collector(CollectorSettings(data_dir=folder, http_port=0, **settings), access) as collector,
        httpx.Client(base_url=collector.url, trust_env=False, timeout=60) as collector.http,
    ):
        wait_until(collector.core.connection.ready.is_set, "the collector's subscription")
        yield collector


@contextmanager
def guarded(folder, access):
    """A collector that takes its address for a public one, as tests listen only on loopback."""
    with (
        mock.patch("idlecast.collector.web.server.is_loopback", return_value=False),
        serving(folder, access) as collector,
    ):
        yield collector


@contextmanager
def publisher(access, fleet="default"):
    """`send` publishes as agents do, and `acks` gives the collector's answers so far."""
    with connected(access, f"idlecast/v1/{fleet}/+/ack") as connection:

        def send(*messages):
            for message in messages:
                retain = not isinstance(message, HistoryBatch)
                assert connection.deliver(topic_of(message, fleet), encode(message), retain=retain, timeout_s=60)

        connection.send = send
        connection.acks = lambda: [msgspec.json.decode(m.payload, type=Ack) for m in list(connection.received)]
        yield connection
