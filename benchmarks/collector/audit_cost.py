"""What records, names and filters cost a large fleet: `python -m benchmarks.collector.audit_cost`.

It runs the real ingest, audit, database and ranking in one process with no broker, on a clock that it moves. Times are
CPU time, so other work on the machine changes them little.
"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import click
import numpy as np
from msgspec.structs import replace

from benchmarks.collector.fleet import forecast_message, host_id
from idlecast.collector.storage.writer import FORECAST_DECODER
from idlecast.fleet.job import Job
from idlecast.fleet.placement import place
from idlecast.models.history import HOUR
from idlecast.protocol.messages import FORECAST_LIFE_S, PUBLISH_EVERY_S, Hardware, encode
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing
from tests.collector.support import Bench

FOLLOWED_HOSTS = 4000
JOBS = {
    "4 h": Job(4 * HOUR),
    "90 min": Job(1.5 * HOUR),
    "30 h, which has no shortlist": Job(30 * HOUR),
    "4 h with a tag and 8G": Job(4 * HOUR, tags=("gpu",), min_memory_bytes=8 * 2**30),
}


def _messages(hosts, now_s):
    for number in range(hosts):
        topic, payload = forecast_message(number)
        hardware = Hardware(2**35, (number % 32) * 2**30, "x86_64", "linux")
        times = {"issued_at": now_s, "expires_at": now_s + FORECAST_LIFE_S}
        yield topic, encode(replace(FORECAST_DECODER.decode(payload), hardware=hardware, **times))


def _forecasts_a_cpu_second(bench, hosts):
    messages = list(_messages(hosts, bench.now))
    began_s = time.process_time()
    for topic, payload in messages:
        bench.ingest.receive(topic, payload)
    bench.ingest.auditor.finish()
    bench.flush()
    return hosts / (time.process_time() - began_s)


def _steady_rate(bench):
    """Over an hour, in which promises fall due and a new fleet's records are published often."""
    rates = []
    for _ in range(HOUR // PUBLISH_EVERY_S):
        bench.now += PUBLISH_EVERY_S
        rates.append(_forecasts_a_cpu_second(bench, FOLLOWED_HOSTS))
    return len(rates) / sum(1 / rate for rate in rates)


def _pick_ms(view, job):
    times_ms = []
    for _ in range(20):
        began_s = time.thread_time()
        place(view, job)
        times_ms.append(1000 * (time.thread_time() - began_s))
    return np.percentile(times_ms, 95)


def _standing(number):
    """A tenth overpromise, and a fifth are not yet proven."""
    factor = 0.5 if number % 10 == 0 else 1
    proof = 0.4 if number % 5 == 1 else 1
    record = tuple(HorizonRecord(horizon_s, 50, 0.8, 0.8, 0.1, factor, proof) for horizon_s in AUDITED_HORIZONS_S)
    tags = ("gpu", f"room-{number % 997}")[number % 2 :]
    return Standing(host=host_id(number), name=f"pc-{number}", tags=tags, record=record)


@click.command()
@click.option("--hosts", default=226_000, show_default=True)
def main(hosts):
    with tempfile.TemporaryDirectory() as folder, closing((bench := Bench(Path(folder))).writer):
        print(f"Forecasts a CPU second from new hosts: {_forecasts_a_cpu_second(bench, hosts):,.0f}", flush=True)
        without = {name: _pick_ms(bench.view, job) for name, job in JOBS.items() if not job.tags}
        for number in range(hosts):
            bench.view.apply_standing(_standing(number))
        print("\n| `pick` at p95, ms | With no records | With a record for every host |\n|---|---|---|")
        for name, job in JOBS.items():
            baseline = f"{without[name]:.0f}" if name in without else ""
            print(f"| {name} | {baseline} | {_pick_ms(bench.view, job):.0f} |", flush=True)
        print(f"\nForecasts a CPU second while promises are judged: {_steady_rate(bench):,.0f}")
        bench.ingest.auditor.audit.saw_forecast = lambda *_: None
        print(f"The same with the audit taken out: {_steady_rate(bench):,.0f}")


if __name__ == "__main__":
    main()
