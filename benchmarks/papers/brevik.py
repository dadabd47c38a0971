"""Brevik's table 1 (a known Weibull) and table 3 (train on 20 spells, test on the rest)."""

import math
from pathlib import Path

import numpy as np

from benchmarks.papers.common import STATE_TRACES, histories, print_table
from idlecast.models.brevik.bounds import METHODS, lifetime_bound
from idlecast.models.history import BUSY, IDLE, Floats

SHAPE, SCALE_S = 0.540976, 283068
QUANTILE, CONFIDENCE = 0.05, 0.95
TRUE_QUANTILE_S = SCALE_S * (-math.log1p(-QUANTILE)) ** (1 / SHAPE)
TRAINING_SPELLS = 20
PAPER_TABLE_1 = {
    "binomial": {100: 95.0, 50: 96.7, 20: 94.0, 10: 86.0},
    "resample": {100: 91.2, 50: 93.2, 20: 62.6, 10: 50.3},
    "weibull": {100: 53.3, 50: 51.1, 20: 48.1, 10: 47.0},
}


def _bound_s(lengths_s: Floats, method: str) -> float | None:
    return lifetime_bound(lengths_s, np.zeros(len(lengths_s), bool), QUANTILE, CONFIDENCE, method).bound_s


def coverage_percent(method: str, size: int, draws: int) -> float:
    samples = SCALE_S * np.random.default_rng(size).weibull(SHAPE, (draws, size))
    return 100 * np.mean([_bound_s(sample, method) <= TRUE_QUANTILE_S for sample in samples])


def _success_percent(hosts: list[Floats], method: str) -> float:
    held = [(spells[TRAINING_SPELLS:] >= _bound_s(spells[:TRAINING_SPELLS], method)).mean() for spells in hosts]
    return 100 * np.mean(np.array(held) >= 1 - QUANTILE)


def run(folder: Path) -> None:
    rows = [
        [size, *(f"{coverage_percent(name, size, 20_000):.1f} ({PAPER_TABLE_1[name][size]})" for name in METHODS)]
        for size in (100, 50, 20, 10)
    ]
    print_table("Brevik, table 1: percent of bounds below the true quantile (the paper's)", ["Samples", *METHODS], rows)
    rows = []
    for trace in STATE_TRACES:
        fleet = list(histories(folder, trace))
        for name, states in (("idle", (IDLE,)), ("uptime", (IDLE, BUSY))):
            finished = [spells.lengths_s[~spells.censored] for spells in (host.spells(*states) for host in fleet)]
            if hosts := [lengths_s for lengths_s in finished if len(lengths_s) >= 2 * TRAINING_SPELLS]:
                rows.append([trace, name, len(hosts), *(f"{_success_percent(hosts, m):.1f}" for m in METHODS)])
    title = "Brevik, table 3: percent of hosts whose bound from 20 spells held for 95% of the later ones"
    print_table(title, ["Trace", "Spells", "Hosts", *METHODS], rows)
