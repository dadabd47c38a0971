"""Writes canonical CSV."""

from collections.abc import Iterable, Iterator

import numpy as np

from idlecast.collector.traces.canonical import host_cell, iso_times
from idlecast.collector.traces.host import HostRows, TraceKind, changes_of
from idlecast.collector.traces.rows import BATCH_ROWS
from idlecast.models.history import STATE_NAMES
from idlecast.models.idle_rule import IdleRule

_HEADERS = {"state": b"host,time,state\n", "load": b"host,time,cpu_percent\n"}


def canonical_csv(hosts: Iterable[HostRows], kind: TraceKind, rule: IdleRule) -> Iterator[bytes]:
    header = _HEADERS[kind]
    for rows in hosts:
        times_s, values = rows.samples if kind == "load" else changes_of(rows, rule)
        host = host_cell(rows.host).encode()
        for first in range(0, len(times_s), BATCH_ROWS):
            part = slice(first, first + BATCH_ROWS)
            if kind == "load":
                cells = [b"%.10g" % percent for percent in values[part].round(6).tolist()]
            else:
                cells = np.array(STATE_NAMES, "S")[values[part].astype(np.int64)].tolist()
            times = iso_times(times_s[part], rows.clock.offset_at(times_s[part]))
            yield header + b"".join([b"%b,%b,%b\n" % (host, *row) for row in zip(times, cells, strict=True)])
            header = b""
