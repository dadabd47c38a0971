"""The CSV that `replay --forecasts` writes."""

from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from idlecast.collector.replay.plan_forecasts import SCORED_DEADLINES_S, SCORED_LEVELS, WINDOW_STARTS_S
from idlecast.collector.replay.scoring import HORIZONS_S, survival_at
from idlecast.collector.traces.canonical import escape_host, iso_times
from idlecast.collector.traces.host import HostTrace, TraceKind
from idlecast.models.contract import HOUR_CHANCES, HOUR_INDICATORS, LOAD_STEPS, Columns
from idlecast.models.history import Floats, Ints

_SECONDS_DECIMALS = 1
_PERCENT_DECIMALS = 4
_OTHER_DECIMALS = 5
_ROWS_AT_A_TIME = 256  # a whole host as Python floats takes twice as long to print
_STATE_COLUMNS = (*HOUR_CHANCES, *HOUR_INDICATORS, *(f"survive_{name}" for name in HORIZONS_S), "safe_s")
_QUANTILE_COLUMNS = {
    f"idle_{name}_q{round(100 * level):02}": (f"idle_{name}", place)
    for name in SCORED_DEADLINES_S
    for place, level in enumerate(SCORED_LEVELS)
}
_DECIMALS_BY_COLUMN: dict[TraceKind, dict[str, int]] = {
    "state": {
        **{name: _SECONDS_DECIMALS if name.endswith("_s") else _OTHER_DECIMALS for name in _STATE_COLUMNS},
        **dict.fromkeys(_QUANTILE_COLUMNS, _SECONDS_DECIMALS),
        **dict.fromkeys(WINDOW_STARTS_S, _OTHER_DECIMALS),
    },
    "load": {name + suffix: _PERCENT_DECIMALS for name in LOAD_STEPS for suffix in ("", "_low", "_high")},
}


def _decimals_by_column(kind: TraceKind, lengths: Iterable[str]) -> dict[str, int]:
    return _DECIMALS_BY_COLUMN[kind] | {f"survive_{name}": _OTHER_DECIMALS for name in lengths}


def header(kind: TraceKind, lengths: Iterable[str] = ()) -> bytes:
    return ",".join(["host", "time", *_decimals_by_column(kind, lengths)]).encode() + b"\n"


def _csv_rows(table: Floats) -> Iterator[bytes]:
    """NaN is left empty. A JSON array of numbers is a CSV row, and msgspec prints floats much faster than Python."""
    for first in range(0, len(table), _ROWS_AT_A_TIME):
        as_json = msgspec.json.encode(table[first : first + _ROWS_AT_A_TIME].tolist())
        yield from as_json.removeprefix(b"[[").removesuffix(b"]]").replace(b"null", b"").split(b"],[")


def rows(trace: HostTrace, origins_s: Ints, columns: Columns, lengths: Iterable[str] = ()) -> bytes:
    if "survival" in columns:
        survival = {f"survive_{name}": survival_at(columns, horizon_s) for name, horizon_s in HORIZONS_S.items()}
        columns = columns | survival
    columns = columns | {
        name: columns[source][:, place] for name, (source, place) in _QUANTILE_COLUMNS.items() if source in columns
    }
    decimals_by_column = _decimals_by_column(trace.kind, lengths)
    table = np.full((len(origins_s), len(decimals_by_column)), np.nan, order="F")
    for index, (name, decimals) in enumerate(decimals_by_column.items()):
        if name in columns:
            table[:, index] = columns[name].astype(np.float64).round(decimals)
    host = escape_host(trace.host).encode()
    times = iso_times(origins_s, trace.history.clock.offset_at(origins_s))
    lines = [b"%b,%b,%b\n" % (host, time, cells) for time, cells in zip(times, _csv_rows(table), strict=True)]
    return b"".join(lines)
