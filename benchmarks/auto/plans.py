"""The plans: their losses on real traces, the cautious answers from an outlook, and what they cost."""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from benchmarks.auto.one_forecast import timed_forecasts
from benchmarks.auto.quality import TRACES, WARM, replayed
from benchmarks.auto.ratios import pooled
from benchmarks.papers.common import histories, print_table
from idlecast.agent.quiet_hours import QuietHours
from idlecast.collector.replay.baselines import baseline_forecast
from idlecast.collector.replay.plan_forecasts import plan_baselines, read_rows
from idlecast.collector.replay.plan_scoring import score_plans
from idlecast.collector.replay.scoring import METRICS, MeanScores, ScoreSums, StateOutcomes
from idlecast.models.curve import lasting_chance
from idlecast.models.deadlines import deadline_chance
from idlecast.models.forecast import Prediction
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY, HOUR, IDLE, WEEK, History, ceil_div
from idlecast.models.plan_rows import plan_row
from idlecast.models.windows import best_start, window_chance
from idlecast.protocol.messages import Forecast, encode

PLAN_METRICS = [metric for metric in METRICS if metric.startswith(("idle_", "window_", "deadline_"))]
BASELINES = ("past-days", "like-days", "ten-day")
FLEET_HOSTS = 226_000
STALE_S = 7 * HOUR
Published = TypeVar("Published", bound=Prediction)


def _cell(table: MeanScores, metric: str, model: str) -> str:
    """A coverage stands as it is. Missed deadlines are over `ten-day`'s, and other losses over the best baseline's."""
    row = table.get(metric, {})
    if model not in row:
        return ""
    if metric.endswith("coverage"):
        return f"{row[model]:.3f}"
    baseline = row["ten-day"] if metric.endswith("missed") else min(row[name] for name in BASELINES if name in row)
    return f"{row[model] / baseline:.3f}" if baseline else "none missed"


def quality(folder: Path) -> None:
    tables = [replayed(folder, trace).table() for trace in TRACES]
    rows = ([metric, *(_cell(table, metric, "auto") for table in tables)] for metric in PLAN_METRICS)
    print_table("Whole hours after four weeks", ["Loss", *TRACES], rows)


def _without_points(prediction: Published) -> Published:
    """As a released agent would send it."""
    survival = prediction.survival and replace(prediction.survival, points=b"")
    return replace(prediction, survival=survival)


def _other_readings(history: History) -> ScoreSums:
    """The same forecasts read fresh, with their plans taken away, and when they are old."""
    origins_s = STALE_S * np.arange(ceil_div(history.born_s, STALE_S), history.end_s // STALE_S)
    predictions = list(Forecaster().walk_forward(history, origins_s))
    rows = np.array([plan_row(prediction) for prediction in predictions])
    outlook_rows = np.array([plan_row(replace(_without_points(prediction), plans=None)) for prediction in predictions])
    idle = history.state_at(origins_s) == IDLE
    still_idle = idle & (history.age_at(origins_s) >= STALE_S)
    forecasts = plan_baselines(
        history, origins_s, baseline_forecast("ten-day", "state", history, origins_s)["fraction"]
    )
    forecasts["fresh"] = read_rows(rows, idle)
    forecasts["outlook"] = read_rows(outlook_rows, idle)
    forecasts["old"] = read_rows(np.roll(rows, 1, axis=0), still_idle, STALE_S)
    return score_plans(history, origins_s, StateOutcomes(history, origins_s, WARM).scored, forecasts)


def cautious(folder: Path) -> None:
    """On the first 26 weeks of the second host of each trace and of every eighth after it."""
    readings = ("fresh", "outlook", "old")
    for trace in ("library-pcs", "servers", "relays"):
        hosts = list(histories(folder, trace))[1::8]
        sums = pooled(_other_readings(host.until(min(host.end_s, host.born_s + 26 * WEEK))) for host in hosts)
        table = sums.table()
        rows = [[metric, *(_cell(table, metric, name) for name in readings)] for metric in PLAN_METRICS]
        for event in ("window_6h_4h", "window_24h_4h"):
            totals = (sums.calibration[event, name].sum(axis=1) for name in readings)
            cells = (f"{promised / count:.2f} / {achieved / count:.2f}" for count, promised, achieved in totals)
            rows.append([f"{event}, promised / achieved", *cells])
        print_table(trace, ["Loss", "Fresh", "From the outlook", f"{STALE_S // HOUR} hours old"], rows)


def _cpu_s(call: Callable[[], object], times: int) -> float:
    return float(np.median(timeit.repeat(call, timer=time.process_time, number=times, repeat=5))) / times


def cost(_: Path) -> None:
    plain = [forecast for forecast, _ in timed_forecasts(weeks=5)]
    nightly = QuietHours(["22:00-07:00"])
    thrice_daily = QuietHours(["08:00-09:00", "12:00-13:00", "18:00-23:00"])
    fleets = {
        "Version 0.1.0": [replace(_without_points(forecast), plans=None) for forecast in plain],
        "Version 0.2.0": [_without_points(forecast) for forecast in plain],
        "This version": plain,
        "Nightly quiet hours": [nightly.limit(each, each.issued_at, lambda _: 0) for each in plain],
        "Quiet thrice a day": [thrice_daily.limit(each, each.issued_at, lambda _: 0) for each in plain],
    }
    age_s = np.random.default_rng(0).uniform(0, 300, FLEET_HOSTS)
    table = []
    for name, forecasts in fleets.items():
        payload = max(map(encode, forecasts), key=len)
        decode = partial(msgspec.json.Decoder(Forecast).decode, payload)
        ingest_us = [1e6 * _cpu_s(call, 1000) for call in (decode, partial(plan_row, decode()))]
        chosen = np.arange(FLEET_HOSTS) % len(forecasts)
        rows = np.array([plan_row(forecast) for forecast in forecasts])[chosen]
        curves = np.array([each.survival.chances if each.survival else [0] * 10 for each in forecasts])[chosen]
        hosts = (rows, age_s, curves[:, 0] > 0)
        questions = (
            partial(lasting_chance, rows, age_s, 4 * HOUR),
            partial(deadline_chance, *hosts, 12 * HOUR, DAY),
            partial(window_chance, *hosts, 4 * HOUR, 6 * HOUR),
            partial(best_start, *hosts, 4 * HOUR),
        )
        questions_ms = [1000 * _cpu_s(question, 1) for question in questions]
        table.append([name, len(payload), *(f"{figure:.0f}" for figure in (*ingest_us, *questions_ms))])
    header = ["Hosts", "Bytes", "Decode, µs", "Row, µs", "Survival, ms", "Deadline, ms", "Window, ms", "Best start, ms"]
    print_table(f"CPU time for one forecast, and for a question to {FLEET_HOSTS:,} hosts", header, table)


PARTS = {part.__name__: part for part in (quality, cautious, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=Path, default=Path("../shared/traces"))
    parser.add_argument("--only", action="append", choices=PARTS, help="run this part; all of them by default")
    arguments = parser.parse_args()
    for part in arguments.only or PARTS:
        PARTS[part](arguments.traces)
