"""Writes canonical CSV. Replay's forecasts file spells hosts and times in the same way."""

from collections.abc import Iterable, Iterator

import numpy as np

from idlecast.collector.traces.host import HostSeries, TraceKind, state_changes
from idlecast.collector.traces.rows import BATCH_ROWS
from idlecast.models.history import STATE_NAMES, Floats, Ints
from idlecast.models.idle_rule import IdleRule

_HEADERS = {"state": b"host,time,state\n", "load": b"host,time,cpu_percent\n"}
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = ',;\t"\r\n'
_LOAD_DECIMALS = 6


def escape_host(host: str) -> str:
    """Quoted where CSV needs it, and with an apostrophe where a spreadsheet would run the name as a formula."""
    text = f"'{host}" if host.lstrip("'").startswith(_FORMULA_PREFIXES) else host
    if text.startswith("#") or any(char in text for char in _NEEDS_QUOTES):
        return '"' + text.replace('"', '""') + '"'
    return text


def unescape_host(cell: str) -> str:
    """Takes off the apostrophe that `escape_host` adds."""
    is_escaped = cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_PREFIXES)
    return cell[1:] if is_escaped else cell


def _format_offset(offset_s: int) -> str:
    total_minutes, seconds = divmod(abs(offset_s), 60)
    hours, minutes = divmod(total_minutes, 60)
    sign = "-" if offset_s < 0 else "+"
    text = f"{sign}{hours:02}:{minutes:02}"
    return f"{text}:{seconds:02}" if seconds else text


def iso_times(times_s: Ints, offsets_s: Ints) -> list[bytes]:
    """Like 2024-01-31T17:45:00+01:00."""
    distinct_offsets_s, offset_index = np.unique(offsets_s, return_inverse=True)
    suffixes = np.array([_format_offset(offset_s) for offset_s in distinct_offsets_s.tolist()], "S")
    local_times = (times_s + offsets_s).astype("datetime64[s]").astype("S19")
    times: list[bytes] = np.strings.add(local_times, suffixes[offset_index]).tolist()
    return times


def _value_cells(values: Floats, kind: TraceKind) -> list[bytes]:
    if kind == "load":
        return [b"%.10g" % percent for percent in values.round(_LOAD_DECIMALS).tolist()]
    state_names: list[bytes] = np.array(STATE_NAMES, "S")[values.astype(np.int64)].tolist()
    return state_names


def canonical_csv(hosts: Iterable[HostSeries], kind: TraceKind, rule: IdleRule) -> Iterator[bytes]:
    """The header comes with the first rows, so that nothing is written if the first host is refused."""
    header = _HEADERS[kind]
    for series in hosts:
        times_s, values = series.samples if kind == "load" else state_changes(series, rule)
        host = escape_host(series.host).encode()
        for first in range(0, len(times_s), BATCH_ROWS):
            batch = slice(first, first + BATCH_ROWS)
            times = iso_times(times_s[batch], series.clock.offset_at(times_s[batch]))
            cells = _value_cells(values[batch], kind)
            lines = [b"%b,%b,%b\n" % (host, time, cell) for time, cell in zip(times, cells, strict=True)]
            yield header + b"".join(lines)
            header = b""
