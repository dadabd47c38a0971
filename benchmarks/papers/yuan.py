"""Yuan's section 6.4: squared error by horizon against the best AR(4), AR(8) ... AR(64), chosen in hindsight."""

from pathlib import Path

import numpy as np

from benchmarks.papers.common import LOAD_TRACES, histories, print_table, scored_slots, walk_daily
from idlecast.models.baselines.last import LastLoad
from idlecast.models.history import SLOT_S, Floats, Load
from idlecast.models.load.ahmodel import AHModel
from idlecast.models.load.ar16 import AR16
from idlecast.models.load.base import LoadModel, observed
from idlecast.models.load.hmodel import TUNING_SLOTS, HModel
from idlecast.models.load.nws import NWS

STEPS = (1, 10, 20, 30, 40, 50)
NAMES = ("best AR", "hmodel", "ahmodel", "nws", "last")


def _host_errors(load: Load) -> list[Floats]:
    slots = scored_slots(load)
    truth = observed(load, slots[:, None] + STEPS)

    def error(model: LoadModel, **fixed: object) -> Floats:
        return np.nanmean((walk_daily(model, load, slots, **fixed) - truth) ** 2, axis=0)

    # As in the paper, HModel keeps the windows that suited the first 1,000 samples.
    windows = HModel(STEPS).learn(load.between(0, (load.first_slot + TUNING_SLOTS - 1) * SLOT_S)).windows
    best_ar = np.min([error(AR16(STEPS, order)) for order in range(4, 65, 4)], axis=0)
    return [best_ar, error(HModel(STEPS), windows=windows), *(error(kind(STEPS)) for kind in (AHModel, NWS, LastLoad))]


def run(folder: Path) -> None:
    rows = []
    for trace in LOAD_TRACES:
        errors = np.mean([_host_errors(history.load) for history in histories(folder, trace)], axis=0)
        for name, by_step in zip(NAMES, errors, strict=True):
            change = f"{100 * np.mean(by_step / errors[0] - 1):+.0f}%"
            rows.append([trace, name, *(f"{error:.1f}" for error in by_step), change])
    title = "Yuan: mean squared error in squared percent, by steps of 5 minutes ahead"
    print_table(title, ["Trace", "Model", *STEPS, "Against best AR"], rows)
