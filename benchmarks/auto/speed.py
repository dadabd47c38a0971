"""The cost of `auto`: a live forecast and a refit as the history grows, and a replay beside a plain model's."""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.papers.common import print_table
from benchmarks.replay_scale import measure
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models import walk
from idlecast.models.forecaster import Fits, Forecaster
from idlecast.models.history import BUSY, DAY, IDLE, WEEK, History

END_S = 735 * 4 * WEEK  # every model refits at this time
FORECASTER = Forecaster()
AUTO = [key for key in FORECASTER.models if key.endswith("/auto")]


def _restless(weeks: int) -> History:
    """An office host's load, with about 500 changes of state a day."""
    office = synthetic_history("office", 1, END_S - weeks * WEEK, END_S)
    times_s = office.born_s + np.cumsum(np.random.default_rng(1).geometric(500 / DAY, weeks * 7 * 510))
    times_s = times_s[times_s < END_S]
    return History.from_rows(times_s, np.resize([IDLE, BUSY], len(times_s)), END_S, load=office.load)


def _fits_before_end(history: History) -> Fits:
    """The daily load refit runs over the last five weeks only: its cost cannot depend on those before its window."""
    late = History.from_rows([], [], END_S, load=history.load, born_s=max(history.born_s, END_S - 5 * WEEK))
    return {
        key: FORECASTER.refit_one(key, {}, late if model.kind == "load" else history, END_S - 1)
        for key, model in FORECASTER.models.items()
    }


def _costs(history: History) -> list[str]:
    fits = _fits_before_end(history)
    recent = history.since(FORECASTER.reach_s(fits, END_S))
    whole_ms, auto_ms = [], []
    for at_s in range(END_S - DAY + 1, END_S, 1700):
        known, began_s = recent.until(at_s), time.process_time()
        FORECASTER.forecast(fits, known, at_s)
        between_s = time.process_time()
        for key in AUTO:
            walk.predict(FORECASTER.models[key], fits[key], known, np.array([at_s]))
        whole_ms.append(1000 * (between_s - began_s))
        auto_ms.append(1000 * (time.process_time() - between_s))
    tracemalloc.start()
    FORECASTER.forecast(fits, recent, END_S - 1)
    peak_mib = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    began_s = time.process_time()
    refitted = FORECASTER.refit(fits, recent, END_S)
    refit_s = time.process_time() - began_s
    size_kb = len(msgspec.json.encode([refitted[key] for key in AUTO])) / 1000
    times_ms = (f"{ms:.1f}" for ms in (np.median(auto_ms), np.median(whole_ms), np.quantile(whole_ms, 0.95)))
    return [*times_ms, f"{peak_mib:.1f}", f"{refit_s:.2f}", f"{size_kb:.0f}"]


def live() -> None:
    hosts = {
        f"office, {weeks} weeks": synthetic_history("office", 1, END_S - weeks * WEEK, END_S) for weeks in (4, 56, 260)
    }
    hosts["500 changes a day, 56 weeks"] = _restless(56)
    header = [
        "Synthetic host",
        "auto, ms",
        "Whole forecast, ms",
        "95th percentile",
        "Peak MiB",
        "Refit of all, s",
        "auto, kB",
    ]
    print_table(
        "CPU time, temporary memory and size of parameters", header, ([n, *_costs(h)] for n, h in hosts.items())
    )


def replay(trace: Path) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for model in ("auto", "by-age"):
            arguments = ["replay", str(trace), "--model", model, "--jobs", "2", "--forecasts", f"{folder}/{model}.csv"]
            rows.append([model, *(f"{x:.0f}" for x in measure([sys.executable, "-m", "idlecast.cli", *arguments]))])
    print_table(f"Replay of {trace.name}", ["Model", "Seconds", "MiB", "CPU s", "CPU s of other programs"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, nargs="?", default=Path("../shared/traces/library-pcs.csv.gz"))
    parser.add_argument("--only", choices=("live", "replay"))
    options = parser.parse_args()
    if options.only != "replay":
        live()
    if options.only != "live":
        replay(options.trace)
