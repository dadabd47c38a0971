"""How often a set of replicas really survives: `python -m benchmarks.replicas [TRACE]`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

import argparse
from pathlib import Path

import numpy as np

from idlecast.collector.traces.reading import read_hosts
from idlecast.fleet.replicas import DEFAULT_CORRELATION, MAX_REPLICAS, fewest_replicas
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import HOUR, IDLE, WEEK
from idlecast.models.promises import remaining_idle
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward
from tests.support.shared import SHARED

JOBS_H = (1, 4, 8)
EVERY_S = 5 * HOUR  # visits every hour of the week in turn


def forecasts_and_outcomes(histories):
    """By job, origin and host: the chance given (0 unless idle), and 1, 0 or NaN for survived, failed or unknown."""
    start_s, end_s = min(h.born_s for h in histories) + 4 * WEEK, max(h.end_s for h in histories)
    origins_s = np.arange(start_s // HOUR * HOUR, end_s, EVERY_S)
    chances, survived = np.zeros((2, len(JOBS_H), len(origins_s), len(histories)))
    model = get_model("auto", "state")
    for host, history in enumerate(histories):
        idle = (history.state_at(origins_s) == IDLE) & (origins_s < history.end_s)
        if not idle.any():
            continue
        curves = walk_forward(model, history, origins_s[idle])["survival"]
        remaining_s, censored = remaining_idle(history, origins_s[idle])
        for job, hours in enumerate(JOBS_H):
            chances[job, idle, host] = curves[:, SURVIVAL_HORIZONS_S.index(hours * HOUR)].round(4)
            survived[job, idle, host] = np.where(remaining_s >= hours * HOUR, 1, np.where(censored, np.nan, 0))
    return chances, survived


def judge(chances, survived, target, correlation):
    """For each set that claims the target and whose fate is known: its size, its chance, and whether one survived."""
    sets, asked = [], 0
    for said, kept in zip(chances, survived, strict=True):
        best = np.argsort(-said, kind="stable")[: min(np.count_nonzero(said), MAX_REPLICAS)]
        replicas = fewest_replicas(said[best].tolist(), target, correlation)
        fates = kept[best[: replicas.copies]]
        if len(best) and ((fates == 1).any() or not np.isnan(fates).any()):
            asked += 1
            if replicas.reached:
                sets.append((replicas.copies, replicas.chance, (fates == 1).any()))
    return len(sets), len(sets) / max(asked, 1), *np.mean(sets or [[np.nan] * 3], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", type=Path, default=SHARED / "traces/library-pcs.csv.gz")
    parser.add_argument("--target", type=float, default=0.99)
    arguments = parser.parse_args()
    chances, survived = forecasts_and_outcomes([trace.history for trace in read_hosts([arguments.trace])])
    print("| Job | Correlation | Sets | Target in reach | Mean copies | Promised | Survived |\n" + "|---" * 7 + "|")
    for job, hours in enumerate(JOBS_H):
        for correlation in (0, DEFAULT_CORRELATION, 0.9):
            sets, reach, copies, promised, kept = judge(chances[job], survived[job], arguments.target, correlation)
            print(
                f"| {hours} h | {correlation} | {sets:,} | {reach:.0%} | {copies:.1f} | {promised:.1%} | {kept:.1%} |"
            )


if __name__ == "__main__":
    main()
