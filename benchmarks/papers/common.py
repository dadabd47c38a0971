"""Reading the traces and printing the tables."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from idlecast.collector.traces.reading import read_hosts
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, History, Ints, Load
from idlecast.models.load.base import LoadModel

STATE_TRACES = ("library-pcs", "laptop", "servers")
LOAD_TRACES = ("load-grid", "load-vms")
DAY_SLOTS, WEEK_SLOTS = DAY // SLOT_S, WEEK // SLOT_S


def histories(folder: Path, trace: str) -> Iterator[History]:
    path = folder / f"{trace}.csv.gz"
    if not path.is_file():
        raise SystemExit(f"{path} is missing; name the folder of the traces with --traces")
    return (host.history for host in read_hosts([path]))


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def scored_slots(load: Load) -> Ints:
    """Every observed slot after the first week."""
    return load.first_slot + WEEK_SLOTS + np.flatnonzero(np.isfinite(load.percent[WEEK_SLOTS:]))


def walk_daily(model: LoadModel, load: Load, slots: Ints, **fixed: object) -> Floats:
    """Forecasts from each slot, refitted daily on the week before. `fixed` overrides learned parameters."""
    parts = []
    for day in np.split(slots, np.flatnonzero(np.diff(slots // DAY_SLOTS)) + 1):
        refit_s = day[0] // DAY_SLOTS * DAY
        params = replace(model.learn(load.between(refit_s - WEEK, refit_s)), **fixed)
        parts.append(model.forecast(params, load.between(refit_s - WEEK, day[-1] * SLOT_S), day))
    return np.concatenate(parts)
