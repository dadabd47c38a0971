"""Forecasts a second, from the first publish to the last commit, beside a subscriber that only counts."""

import itertools
import multiprocessing
import sqlite3
import statistics
import time
from contextlib import closing

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.collector.fleet import CollectorProcess, forecast_message
from benchmarks.collector.wire import Wire
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.nats_config import Listener
from tests.support.brokers import Mosquitto
from tests.support.waiting import wait_until

ROUNDS = 3
BROKERS = {"NATS": lambda folder: EmbeddedBroker(folder, Listener()), "Mosquitto": Mosquitto}


def _count(address, total, subscribed, done):
    client, remaining = Client(CallbackAPIVersion.VERSION2, "bare", clean_session=False), [total]

    def on_message(*_):
        remaining[0] -= 1
        if not remaining[0]:
            done.set()
            client.disconnect()

    client.on_message, client.on_subscribe = on_message, lambda *_: subscribed.set()
    client.connect(*address)
    client.subscribe("idlecast/v1/default/+/+", 1)
    client.loop_forever()


def _publish(access, messages):
    with closing(Wire(access, "load")) as wire:
        wire.publish_all(messages)


def _bare_rate(access, folder, messages):
    context = multiprocessing.get_context("spawn")
    subscribed, done = context.Event(), context.Event()
    child = context.Process(target=_count, args=(access.address(), len(messages), subscribed, done), daemon=True)
    child.start()
    assert subscribed.wait(60)
    began_s = time.monotonic()
    _publish(access, messages)
    assert done.wait(300), "the bare subscriber lost messages"
    return len(messages) / (time.monotonic() - began_s), 0


def _collector_rate(access, folder, messages):
    with CollectorProcess(folder, access), closing(sqlite3.connect(folder / "collector-default.db")) as database:
        began_s = time.monotonic()
        _publish(access, messages)
        newest = "SELECT max(id) FROM hosts"
        wait_until(lambda: database.execute(newest).fetchone()[0] == len(messages), "every forecast", 300)
        rate = len(messages) / (time.monotonic() - began_s)
        (stored,) = database.execute("SELECT count(*) FROM hosts WHERE length(forecast) > 0").fetchone()
        return rate, len(messages) - stored


def run(scratch, count):
    """Each message is a new host's, which is the most work: a row, a promise and an ack that asks for history."""
    messages = [forecast_message(number) for number in range(count)]
    print(
        f"{count:,} forecasts of {sum(len(payload) for _, payload in messages) // count:,} bytes; medians of {ROUNDS}\n"
    )
    print("| Broker | Bare paho, a second | Collector, a second | Ratio | Lost |\n|---|---|---|---|---|")
    for name, start in BROKERS.items():
        results = {_bare_rate: [], _collector_rate: []}
        for turn, measure in itertools.product(range(ROUNDS), results):
            (folder := scratch / f"{name}{measure.__name__}{turn}").mkdir()
            with start(folder) as broker:
                results[measure].append(measure(broker.access, folder, messages))
        bare, ours = (statistics.median(rate for rate, _ in rounds) for rounds in results.values())
        lost = sum(lost for _, lost in results[_collector_rate])
        print(f"| {name} | {bare:,.0f} | {ours:,.0f} | {ours / bare:.2f} | {lost} |", flush=True)
