"""The plans: their losses on real traces, the cautious answers from an outlook, and what they cost."""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import asdict, replace

from benchmarks.auto.quality import WARM
from benchmarks.auto.ratios import pooled
from benchmarks.papers.common import histories, print_table
from idlecast.agent.quiet_hours import QuietHours
from idlecast.collector.replay.baselines import baseline_forecast
from idlecast.collector.replay.one_host import HostResult, ReplayOptions
from idlecast.collector.replay.plan_forecasts import plan_baselines, read_rows
from idlecast.collector.replay.plan_scoring import score_plans
from idlecast.collector.replay.run import replay_fleet
from idlecast.collector.replay.scoring import METRICS, MeanScores, ScoreSums, StateOutcomes
from idlecast.collector.replay.synthetic import HABITS, synthetic_history
from idlecast.collector.traces.reading import read_hosts
from idlecast.models.curve import lasting_chance
from idlecast.models.deadlines import deadline_chance
from idlecast.models.forecast import Now, Score, Scores
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY, HOUR, IDLE, WEEK, History, ceil_div
from idlecast.models.plan_rows import plan_row
from idlecast.models.windows import best_start, window_chance
from idlecast.protocol.messages import FORECAST_LIFE_S, Forecast, Run, encode

# The design was chosen while looking at every n-th host of each trace. The others are a check.
DESIGNED_ON = {"library-pcs": 4, "servers": 2, "relays": 4, "campus-labs": 4, "home-pcs": 1, "laptop": 1}
PLAN_METRICS = [metric for metric in METRICS if metric.startswith(("idle_", "window_", "deadline_"))]
BASELINES = ("past-days", "like-days", "ten-day")
FLEET_HOSTS = 226_000
STALE_S = 7 * HOUR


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
    for trace, every in DESIGNED_ON.items():
        results: list[HostResult] = []
        hosts = read_hosts([folder / f"{trace}.csv.gz"])
        summary = replay_fleet(hosts, ReplayOptions(), on_host=results.append)
        if summary.failed:
            raise SystemExit(f"{trace}: {summary.failed}")
        held_out = pooled(result.scores for place, result in enumerate(results) if place % every)
        tables = (summary.table(), held_out.table())
        rows = ([metric, *(_cell(table, metric, "auto") for table in tables)] for metric in PLAN_METRICS)
        print_table(trace, ["Loss", "All hosts", "Held out"], rows)


def _other_readings(history: History) -> ScoreSums:
    """The same forecasts read fresh, with their plans taken away, and when they are old."""
    origins_s = STALE_S * np.arange(ceil_div(history.born_s, STALE_S), history.end_s // STALE_S)
    predictions = list(Forecaster().walk_forward(history, origins_s))
    rows = np.array([plan_row(prediction) for prediction in predictions])
    outlook_rows = np.array([plan_row(replace(prediction, plans=None)) for prediction in predictions])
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


def _fullest_forecasts() -> list[Forecast]:
    """Of synthetic hosts, with every part that an agent fills."""
    end_s = 1_790_000_000
    scores = Scores(tuple(Score(hours * HOUR, 672, 0.812, 0.809, 0.123) for hours in (1, 4, 8, 24)), 0.951, 0.123)
    forecasts = []
    for habit in HABITS:
        history = synthetic_history(habit, 1, end_s - 5 * WEEK, end_s)
        for prediction in Forecaster(load_model="nws").walk_forward(history, np.arange(end_s - DAY, end_s, 7000)):
            scored = replace(prediction, trust=replace(prediction.trust, scores=scores))
            forecast = Forecast(
                host="h" * 32,
                run=Run("r" * 16, 1000 * end_s),
                issued_at=end_s,
                expires_at=end_s + FORECAST_LIFE_S,
                now=Now("idle" if prediction.survival else "busy", end_s, 12.3, 16, 1_000_000),
                label="Library, second floor, desk 12",
                **asdict(scored),
            )
            forecasts.append(forecast)
    return forecasts


def _cpu_s(call: Callable[[], object], times: int) -> float:
    return float(np.median(timeit.repeat(call, timer=time.process_time, number=times, repeat=5))) / times


def cost(_: Path) -> None:
    plain = _fullest_forecasts()
    nightly = QuietHours(["22:00-07:00"])
    thrice_daily = QuietHours(["08:00-09:00", "12:00-13:00", "18:00-23:00"])
    fleets = {
        "No plans": [replace(forecast, plans=None) for forecast in plain],
        "Plans": plain,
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
