"""What one misbehaving client costs the others: `python -m benchmarks.collector.overload [flood] [stalls] [batches]`.

Each row has a new collector with its embedded broker, on loopback. The first row of each table is the baseline.
"""

import socket
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import click
import httpx
from msgspec.structs import replace

from benchmarks.collector.fleet import CollectorProcess, forecast_message, host_id, peak_mib
from benchmarks.collector.wire import Wire
from idlecast.collector.broker.enrolment import enroll
from idlecast.collector.broker.message_store import STORE_FOLDER, size_bytes
from idlecast.collector.storage.writer import FORECAST_DECODER
from idlecast.protocol.messages import MAX_BYTES, encode
from idlecast.protocol.topics import DEFAULT_FLEET, FORECAST, HISTORY, Topic
from tests.support.waiting import wait_until

FLOOD_S = 10
GIVE_UP_S = 60
JOBS = 10_000
FLOODS = {
    "None": None,
    "1 MB, QoS 1": (10**6, 1),
    "64 kB, QoS 1": (MAX_BYTES, 1),
    "64 kB, QoS 0": (MAX_BYTES, 0),
    "100 bytes, QoS 0": (100, 0),
}
BATCHES = {
    "Nothing": lambda number: {},
    "Tags": lambda number: {"tags": [f"tag-{number}"]},
    "Excluded hosts": lambda number: {"exclude": [host_id(number + more) for more in range(10)]},
    "Memory": lambda number: {"min_memory": 2**40 - number},
    "Duration": lambda number: {"duration": 60 + 8 * number, "min_chance": 0.99},
}


@contextmanager
def _collector(*flags):
    with tempfile.TemporaryDirectory() as folder, CollectorProcess(Path(folder), flags=flags) as collector:
        yield collector


def _seconds(action, *arguments, **options):
    began_s = time.monotonic()
    action(*arguments, **options)
    return time.monotonic() - began_s


def _flood(token, payload_bytes, qos):
    """As fast as the broker takes them, and connecting again whenever it is thrown out."""
    topic = str(Topic(DEFAULT_FLEET, token.host, HISTORY))
    payload = b" " * payload_bytes
    until_s = time.monotonic() + FLOOD_S
    while time.monotonic() < until_s:
        with suppress(OSError, IndexError, AssertionError), closing(Wire(token.access, "flood")) as wire:
            while time.monotonic() < until_s:
                if qos:
                    wire.publish(topic, payload, retain=False)
                else:
                    wire.publish_at_qos_0(topic, payload, copies=MAX_BYTES // payload_bytes)
        time.sleep(0.1)


def _flood_row(name, flood):
    with _collector("--require-login") as collector, ThreadPoolExecutor(1) as pool:
        flooder, honest = (enroll(collector.folder, "host", DEFAULT_FLEET) for _ in range(2))
        forecast = replace(FORECAST_DECODER.decode(forecast_message(0)[1]), host=honest.host)
        delays_s, store_bytes = [], 0
        flooding = pool.submit(_flood, flooder, *flood) if flood else pool.submit(time.sleep, FLOOD_S)
        with closing(Wire(honest.access, "honest")) as wire:
            while not flooding.done():
                label, began_s = f"number {len(delays_s)}", time.monotonic()
                wire.publish(str(Topic(DEFAULT_FLEET, honest.host, FORECAST)), encode(replace(forecast, label=label)))
                while True:
                    store_bytes = max(store_bytes, size_bytes(collector.folder / STORE_FOLDER))
                    if collector.hosts(search=label) or time.monotonic() - began_s > GIVE_UP_S:
                        break
                    time.sleep(0.05)
                delays_s.append(time.monotonic() - began_s)
                time.sleep(0.1)
        flooding.result()
        broker_mib = peak_mib(collector.process.children()[0])
        print(f"| {name} | {store_bytes / 2**20:.0f} | {broker_mib:.0f} | {max(delays_s):.1f} |", flush=True)


def flood():
    print("| One host's flood | Store, peak MiB | Broker, peak MiB | Another host's slowest forecast, s |")
    print("|---" * 4 + "|")
    for name, kind in FLOODS.items():
        _flood_row(name, kind)


def stalls():
    print("| Stalled bodies of 15 MiB | Collector, peak MiB | Another coordinator's `assign`, s |\n|---|---|---|")
    head = f"POST /api/v1/assign HTTP/1.1\r\nHost: localhost\r\nContent-Length: {16 * 2**20}\r\n\r\n"
    for count in (0, 30, 100):
        with _collector() as collector, ExitStack() as stack:
            for _ in range(count):
                link = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(collector.url).port)))
                link.sendall(head.encode() + b" " * 15 * 2**20)
            began_s = time.monotonic()
            collector.http.post("/api/v1/assign", json={"jobs": ["1h"] * JOBS}).raise_for_status()
            print(f"| {count} | {peak_mib(collector.process):.0f} | {time.monotonic() - began_s:.2f} |", flush=True)


def batches(hosts):
    print(f"| {JOBS:,} jobs on {hosts:,} hosts differ in | `assign`, s | Slowest `pick` meanwhile, s |\n|---|---|---|")
    with _collector() as collector, closing(Wire(collector.access, "hosts")) as wire, ThreadPoolExecutor(1) as pool:
        wire.publish_all(map(forecast_message, range(hosts)))
        wait_until(lambda: collector.hosts(state="idle") == hosts, "every host", 600)
        for name, differences in BATCHES.items():
            jobs = [{"duration": "4h", **differences(number)} for number in range(JOBS)]
            with httpx.Client(base_url=collector.url, trust_env=False, timeout=600) as coordinator:
                batch = pool.submit(_seconds, coordinator.post, "/api/v1/assign", json={"jobs": jobs})
                picks_s = []
                while not batch.done():
                    picks_s.append(_seconds(collector.http.get, "/api/v1/pick?duration=4h"))
                    time.sleep(0.1)
            print(f"| {name} | {batch.result():.2f} | {max(picks_s):.2f} |", flush=True)
        print(f"\nThe collector's peak memory was {peak_mib(collector.process):.0f} MiB.")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["flood", "stalls", "batches"]))
@click.option("--hosts", default=22_600, show_default=True)
def main(parts, hosts):
    for name, part in {"flood": flood, "stalls": stalls, "batches": lambda: batches(hosts)}.items():
        if not parts or name in parts:
            part()
            print()


if __name__ == "__main__":
    main()
