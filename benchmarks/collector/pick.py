"""`pick`'s time and the memory of a large view, beside the latest release's. Each uses its own agents' forecasts.

python -m benchmarks.collector.pick [HOSTS [ROUNDS]]
"""

import json
import os
import resource
import subprocess
import sys
import time

import numpy as np

QUESTIONS = {
    "Now, 4 h": {"duration_s": 4 * 3600},
    "Now, 48 h": {"duration_s": 48 * 3600},
    "By a deadline": {"duration_s": 4 * 3600, "deadline_s": 24 * 3600},
    "Starting in 6 h": {"duration_s": 4 * 3600, "start": "6h"},
    "At the best start": {"duration_s": 4 * 3600, "start": "best"},
}
ASKED_TIMES = 9


def measure(hosts):
    """Runs on either version's code, so it imports it only now."""
    from msgspec.structs import replace

    from idlecast.collector.replay.synthetic import HABITS, synthetic_history
    from idlecast.fleet.job import Job
    from idlecast.fleet.placement import place
    from idlecast.fleet.view import FleetView
    from idlecast.models.forecaster import Forecaster
    from idlecast.models.history import DAY, HOUR, IDLE
    from tests.support.messages import sample_forecast

    now_s, pool = 1_700_000_000, []
    for kind in HABITS:
        history = synthetic_history(kind, 1, now_s - 30 * DAY, now_s)
        origins_s = np.arange(now_s - 2 * DAY, now_s, HOUR)
        for made in Forecaster().walk_forward(history, origins_s[history.state_at(origins_s) == IDLE]):
            pool.append(sample_forecast(survival=made.survival, safe_s=made.safe_s, plans=made.plans))
    view, began_s = FleetView(lambda: now_s), time.process_time()
    for number, age_s in enumerate(np.random.default_rng(0).integers(300, size=hosts).tolist()):
        dates = {"issued_at": now_s - age_s, "expires_at": now_s + 1}
        view.apply_forecast(replace(pool[number % len(pool)], host=f"{number * 2654435761:012x}"[-12:], **dates))
    figures = {"Taking in a forecast, µs": 1e6 * (time.process_time() - began_s) / hosts}
    for name, job in QUESTIONS.items():
        times_s = []
        for _ in range(ASKED_TIMES):
            began_s = np.array([time.perf_counter(), time.process_time()])
            assert place(view, Job(**job)).hosts
            times_s.append([time.perf_counter(), time.process_time()] - began_s)
        figures[f"{name}, ms"], figures[f"{name}, CPU ms"] = 1000 * np.median(times_s, axis=0)
    return figures | {"Peak memory, MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def main(hosts="226000", rounds="3"):
    from tests.compatibility.versions import CURRENT, RELEASES, released

    latest = list(RELEASES)[-1]
    environments = [released(latest).env, {"PYTHONPATH": str(CURRENT.source)}]
    command = [sys.executable, "-P", __file__, "measure", hosts]
    same = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    runs = [
        [json.loads(subprocess.check_output(command, env=same | env)) for env in environments]
        for _ in range(int(rounds))
    ]
    print(f"| | {latest} | Now | Ratio |\n|---|---|---|---|")
    for name in runs[0][0]:
        before, now = np.median([[figures[name] for figures in run] for run in runs], axis=0)
        print(f"| {name} | {before:.0f} | {now:.0f} | {now / before:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        print(json.dumps(measure(int(sys.argv[2]))))
    else:
        main(*sys.argv[1:])
