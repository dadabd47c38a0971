"""Memory, restart time and answer times as the fleet grows, through the embedded broker."""

import itertools
import json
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
PICK = "/api/v1/pick?duration=4h&count=10"
ROUTES = {
    "`pick`, now": PICK,
    "`pick`, by a deadline of 24 h": f"{PICK}&deadline=24h",
    "`pick`, starting in 6 h": f"{PICK}&start=6h",
    "`pick`, at the best start": f"{PICK}&start=best",
    "Fleet page": "/",
}
BATCH_JOBS = 10_000
LOST_HOSTS = 50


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
            complete = collector.http.get(PICK).json()["complete"]
            return (complete and collector.hosts(state="idle") == hosts) or time.sleep(1)

        numbers = {host_id(number): number for number in range(hosts)}
        wait_until(all_heard, "every host", 600)


def _answer_times_ms(collector, hosts, seconds):
    """Requests follow one another with no pause. Also gives the rate at which forecasts were taken in meanwhile."""
    count, times_ms = MESSAGES_A_SECOND * seconds, {name: [] for name in ROUTES}
    before = collector.forecasts_received()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        began_s = time.monotonic()
        load = pool.submit(_steady_load, collector.access, hosts, count)
        while not load.done():
            for name, route in ROUTES.items():
                asked_s = time.monotonic()
                collector.http.get(route).raise_for_status()
                times_ms[name].append(1000 * (time.monotonic() - asked_s))
        load.result()
    rate = (collector.forecasts_received() - before) / (time.monotonic() - began_s)
    answers = {f"{name}, ms": f"{np.percentile(times_ms[name], 95):.0f}" for name in ROUTES}
    return answers | {"Ingest meanwhile, a second": f"{rate:.0f}"}


def _assign_s(collector):
    """The slowest of three batches, in which nearly every job has a length of its own."""
    random, times_s = np.random.default_rng(0), []
    for _ in range(3):
        lengths_s, cores = random.integers(600, 12 * 3600, BATCH_JOBS), random.choice([1, 2, 4], BATCH_JOBS)
        jobs = [
            {"duration": int(length_s), "cores": int(need)} for length_s, need in zip(lengths_s, cores, strict=True)
        ]
        began_s = time.monotonic()
        answer = collector.http.post("/api/v1/assign", json={"jobs": jobs}).raise_for_status().json()
        times_s.append(time.monotonic() - began_s)
        assert answer["placed"], answer
    return max(times_s)


def _event_delay_ms(collector):
    """The longest time from publishing a host's last will to reading its event."""
    delays_s = []
    with closing(Wire(collector.access, "wills")) as wire, collector.http.stream("GET", "/api/v1/events") as stream:
        events = (json.loads(line.removeprefix("data:")) for line in stream.iter_lines() if line.startswith("data:"))
        for number in range(LOST_HOSTS):
            began_s = time.monotonic()
            wire.publish_all([status_message(number, "lost")])
            next(event for event in events if (event["host"], event["status"]) == (host_id(number), "lost"))
            delays_s.append(time.monotonic() - began_s)
        wire.publish_all(make(number) for number in range(LOST_HOSTS) for make in (status_message, forecast_message))
    return 1000 * max(delays_s)


def _client_start_s(collector, hosts):
    began_s = time.monotonic()
    with Fleet(collector.access.url, collector=collector.url, timeout_s=300) as fleet:
        elapsed_s = time.monotonic() - began_s
        # Not all need be on offer: these hosts do not answer the roll call that follows a stall of the broker.
        assert fleet.complete and len(fleet.hosts()) == hosts
        return elapsed_s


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


def _peaks_mib(collector):
    return [peak_mib(process) for process in (collector.process, *collector.process.children())]


def _measure(collector, first, hosts, seconds):
    with collector:
        _fill(collector, first, hosts)
        first_peaks_mib = _peaks_mib(collector)
        stopped_s = time.monotonic()
    with collector:
        assert collector.hosts() == hosts
        figures = {"Restart, s": f"{time.monotonic() - stopped_s:.1f}"}
        _fill(collector, 0, hosts)  # every host reconnects, and announces itself again
        figures["All heard again, s"] = f"{time.monotonic() - stopped_s:.0f}"
        figures |= _answer_times_ms(collector, hosts, seconds)
        figures[f"`assign` of {BATCH_JOBS:,} jobs, s"] = f"{_assign_s(collector):.2f}"
        collector_mib, broker_mib = np.maximum(first_peaks_mib, _peaks_mib(collector))
        figures["A will to its event, ms"] = f"{_event_delay_ms(collector):.0f}"
        figures["Client's start, s"] = f"{_client_start_s(collector, hosts):.1f}"
    database_mib = (collector.folder / "collector-default.db").stat().st_size / 2**20
    sizes_mib = {"Collector, peak MiB": collector_mib, "Broker, peak MiB": broker_mib, "Database, MiB": database_mib}
    return {name: f"{size_mib:,.0f}" for name, size_mib in sizes_mib.items()} | figures


def run(scratch, sizes, seconds):
    collector = CollectorProcess(scratch)
    columns = [_measure(collector, first, hosts, seconds) for first, hosts in itertools.pairwise([0, *sizes])]
    print(f"| Hosts | {' | '.join(f'{hosts:,}' for hosts in sizes)} |\n{'|---' * (len(sizes) + 1)}|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |", flush=True)
    print(f"\nWith a new session, it took in a live forecast after {_new_session_s(collector, sizes[-1]):.0f} s.")
