"""Bey's table 1: one-step squared error over the variance of the load (NMSE), for each host."""

from pathlib import Path

import numpy as np

from benchmarks.papers.common import LOAD_TRACES, histories, print_table, scored_slots, walk_daily
from idlecast.models.baselines.last import LastLoad
from idlecast.models.history import Load
from idlecast.models.load.anfis import ANFIS
from idlecast.models.load.ar16 import AR16
from idlecast.models.load.base import observed
from idlecast.models.load.nws import NWS

MODELS = {"anfis": ANFIS((1,)), "ar16": AR16((1,)), "nws": NWS((1,)), "last": LastLoad((1,))}


def _host_nmse(load: Load) -> list[float]:
    slots = scored_slots(load)
    truth = observed(load, slots + 1)
    errors = [np.nanmean((walk_daily(model, load, slots)[:, 0] - truth) ** 2) for model in MODELS.values()]
    return [error / np.nanvar(truth) for error in errors]


def run(folder: Path) -> None:
    rows = []
    for trace in LOAD_TRACES:
        by_model = np.array([_host_nmse(history.load) for history in histories(folder, trace)]).T
        wins = np.bincount(by_model.argmin(axis=0), minlength=len(MODELS))
        for name, nmse, won in zip(MODELS, by_model, wins, strict=True):
            rows.append([trace, name, *(f"{figure:.4f}" for figure in np.quantile(nmse, (0, 0.5, 1))), won])
    header = ["Trace", "Model", "Least", "Median", "Greatest", "Best on hosts"]
    print_table("Bey: NMSE one step ahead", header, rows)
