"""Prometheus metrics. They are read from the collector when scraped, so that ingest pays nothing for them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from idlecast.collector.core import Core
from idlecast.fleet.listing import count_hosts, list_hosts
from idlecast.fleet.view import state_and_status

MAX_HOST_SERIES = 10_000
_HOURS_AHEAD = (1, 4, 8, 24)


def registry_of(core: Core) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_FleetMetrics(core))
    ProcessCollector(registry=registry)
    return registry


def _labelled(
    family: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    labels: list[str],
    samples: Iterable[tuple[Iterable[str], float]],
) -> Metric:
    metric = family(f"idlecast_{name}", meaning, labels=labels)
    for values, value in samples:
        metric.add_metric(list(values), value)
    return metric


def _size_bytes(database: Path) -> int:
    total = 0
    for path in (database, Path(f"{database}-wal")):
        with suppress(OSError):
            total += path.stat().st_size
    return total


class _FleetMetrics(Collector):
    def __init__(self, core: Core) -> None:
        self._core = core

    def collect(self) -> Iterator[Metric]:
        core = self._core
        gauge = GaugeMetricFamily
        counter = CounterMetricFamily
        counted = count_hosts(core.view)
        hours = core.capacity()
        hosts = [(state_and_status(condition), count) for condition, count in counted.hosts.items()]
        yield _labelled(gauge, "hosts", "Hosts in view.", ["state", "status"], hosts)
        yield gauge("idlecast_idle_cores", "Cores of the hosts that are idle now.", counted.idle_cores)
        expected = [([f"{ahead}h"], hours[ahead].idle_cores) for ahead in _HOURS_AHEAD]
        yield _labelled(gauge, "expected_idle_cores", "Idle cores expected in an hour to come.", ["ahead"], expected)
        accepted = [([leaf], count) for leaf, count in core.ingest.accepted.items()]
        yield _labelled(counter, "messages", "Valid messages, by topic.", ["kind"], accepted)
        refused = [([reason], count) for reason, count in core.ingest.refusals.counts.items()]
        yield _labelled(counter, "refused_messages", "Messages refused.", ["reason"], refused)
        yield counter("idlecast_history_records", "New spells and hours committed.", core.writer.records)
        yield counter("idlecast_storage_failures", "Writes to the database that failed.", core.writer.failures)
        yield gauge("idlecast_storage_writable", "0 while writes fail.", int(core.writer.problem is None))
        yield gauge("idlecast_database_bytes", "The database with its journal.", _size_bytes(core.writer.path))
        yield gauge("idlecast_broker_connected", "1 while subscribed.", int(core.connection.ready.is_set()))
        stale = core.view.staleness()
        yield gauge("idlecast_view_stale_seconds", "How long the view has been cut off.", stale.for_s if stale else 0)
        yield counter("idlecast_broker_connects", "Connections made to the broker.", core.connection.connects)
        if core.settings.per_host_metrics:
            _, listed = list_hosts(core.view, limit=MAX_HOST_SERIES)
            idle = [([host.host], int(host.state == "idle")) for host in listed]
            yield _labelled(gauge, "host_idle", "1 while the host is on offer.", ["host"], idle)
            safe = [([host.host], host.safe_s or 0) for host in listed]
            yield _labelled(gauge, "host_safe_seconds", "Idle time from now that is 95% sure.", ["host"], safe)
