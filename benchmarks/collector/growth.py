"""Memory, restart time and answer times as the fleet grows, through the embedded broker."""

import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import numpy as np

from benchmarks.collector.fleet import CollectorProcess, forecast_message, host_id, peak_mib, status_message
from benchmarks.collector.wire import Wire
from idlecast.client import Fleet
from tests.support.waiting import wait_until

MESSAGES_A_SECOND = 753
ROUTES = ("/api/v1/pick?duration=4h&count=10", "/")


def _steady_load(access, hosts, count):
    with closing(Wire(access, "steady")) as wire:
        numbers = np.random.default_rng(0).permutation(hosts).tolist()
        messages = map(forecast_message, itertools.islice(itertools.cycle(numbers), count))
        return wire.publish_all(messages, MESSAGES_A_SECOND)


def _fill(collector, first, hosts):
    with closing(Wire(collector.access, "fill")) as wire:
        wire.publish_all(make(number) for number in range(first, hosts) for make in (status_message, forecast_message))

        def all_heard():
            # A real agent would answer the roll call, in which the collector may have just withdrawn it.
            page = collector.http.get("/api/v1/hosts", params={"status": "expired", "limit": 1000}).json()
            wire.publish_all(forecast_message(numbers[row["host"]]) for row in page["hosts"])
            complete = collector.http.get(ROUTES[0]).json()["complete"]
            return (complete and collector.hosts(state="idle") == hosts) or time.sleep(1)

        numbers = {host_id(number): number for number in range(hosts)}
        wait_until(all_heard, "every host", 600)


def _answer_times_ms(collector, hosts, seconds):
    """Requests follow one another with no pause. Also gives the rate at which forecasts were taken in meanwhile."""
    count, times_ms = MESSAGES_A_SECOND * seconds, {route: [] for route in ROUTES}
    before = collector.forecasts_received()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        began_s = time.monotonic()
        load = pool.submit(_steady_load, collector.access, hosts, count)
        while not load.done():
            for route in ROUTES:
                asked_s = time.monotonic()
                collector.http.get(route).raise_for_status()
                times_ms[route].append(1000 * (time.monotonic() - asked_s))
        load.result()
    rate = (collector.forecasts_received() - before) / (time.monotonic() - began_s)
    return [np.percentile(times_ms[route], 95) for route in ROUTES], rate


def _client_start_s(collector, hosts):
    began_s = time.monotonic()
    with Fleet(collector.access.url, collector=collector.url, timeout_s=300) as fleet:
        placement = fleet.pick("1m")
        assert placement.complete and placement.eligible == hosts, (placement.complete, placement.eligible)
        return time.monotonic() - began_s


def _new_session_s(collector, hosts):
    """A collector that the broker has never seen is owed every retained message, and must still come to life."""
    (collector.folder / "collector-default.session").unlink()
    began_s = time.monotonic()
    with collector, closing(Wire(collector.access, "newcomer")) as wire:

        def hears_a_newcomer():
            wire.publish_all([forecast_message(hosts)], 1)
            return collector.hosts() > hosts

        wait_until(hears_a_newcomer, "a live forecast", 600)
        return time.monotonic() - began_s


def run(scratch, sizes, seconds):
    print(
        "| Hosts | Collector, peak MiB | Broker, peak MiB | Database, MiB | Restart, s | All heard again, s "
        "| `pick`, ms | Fleet page, ms | Ingest meanwhile, a second | Client's start, s |\n" + "|---" * 10 + "|"
    )
    collector = CollectorProcess(scratch)
    for first, hosts in itertools.pairwise([0, *sizes]):
        with collector:
            _fill(collector, first, hosts)
            peaks = [[peak_mib(process) for process in (collector.process, *collector.process.children())]]
            stopped_s = time.monotonic()
        with collector:
            assert collector.hosts() == hosts
            restart_s = time.monotonic() - stopped_s
            _fill(collector, 0, hosts)  # every host reconnects, and announces itself again
            recovered_s = time.monotonic() - stopped_s
            (pick_ms, page_ms), rate = _answer_times_ms(collector, hosts, seconds)
            peaks.append([peak_mib(process) for process in (collector.process, *collector.process.children())])
            client_s = _client_start_s(collector, hosts)
        ours_mib, broker_mib = np.max(peaks, axis=0)
        database_mib = (scratch / "collector-default.db").stat().st_size / 2**20
        print(
            f"| {hosts:,} | {ours_mib:,.0f} | {broker_mib:,.0f} | {database_mib:,.0f} | {restart_s:.1f} "
            f"| {recovered_s:.0f} | {pick_ms:.0f} | {page_ms:.0f} | {rate:.0f} | {client_s:.1f} |",
            flush=True,
        )
    print(f"\nWith a new session, it took in a live forecast after {_new_session_s(collector, sizes[-1]):.0f} s.")
