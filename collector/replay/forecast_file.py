"""The CSV that `replay --forecasts` writes."""

import msgspec
import numpy as np

from idlecast.collector.replay.scoring import HORIZONS_S, survival_at
from idlecast.collector.traces.canonical import escape_host, iso_times
from idlecast.collector.traces.host import HostTrace, TraceKind
from idlecast.models.contract import HOUR_CHANCES, HOUR_INDICATORS, LOAD_STEPS, Columns
from idlecast.models.history import Ints

# Each column's decimal places.
_COLUMNS: dict[TraceKind, dict[str, int]] = {
    "state": {
        name: 1 if name.endswith("_s") else 5
        for name in (*HOUR_CHANCES, *HOUR_INDICATORS, *(f"survive_{name}" for name in HORIZONS_S), "safe_s")
    },
    "load": {name + end: 4 for name in LOAD_STEPS for end in ("", "_low", "_high")},
}


def header(kind: TraceKind) -> bytes:
    return ",".join(["host", "time", *_COLUMNS[kind]]).encode() + b"\n"


def rows(trace: HostTrace, origins_s: Ints, columns: Columns) -> bytes:
    if "survival" in columns:
        columns = columns | {f"survive_{name}": survival_at(columns, at_s) for name, at_s in HORIZONS_S.items()}
    table = np.full((len(origins_s), len(_COLUMNS[trace.kind])), np.nan)
    for index, (name, places) in enumerate(_COLUMNS[trace.kind].items()):
        if name in columns:
            table[:, index] = columns[name].astype(np.float64).round(places)
    # A JSON array of numbers is a CSV row, and msgspec prints floats several times faster than Python does.
    figures = msgspec.json.encode(table.tolist())[2:-2].replace(b"null", b"").split(b"],[")
    times = iso_times(origins_s, trace.history.clock.offset_at(origins_s))
    host = escape_host(trace.host).encode() + b","
    return host + (b"\n" + host).join(map(b",".join, zip(times, figures, strict=True))) + b"\n"
