"""Reads Dinda's host load traces: a time and a load average on each line, once a second."""

from collections.abc import Iterator

import numpy as np

from idlecast.collector.traces.columns import Layout
from idlecast.collector.traces.delimited import TableReader
from idlecast.collector.traces.loads import numbers
from idlecast.collector.traces.rows import Rows, TraceFile
from idlecast.collector.traces.table import Table


def is_dinda(head: list[str]) -> bool:
    """Two bare columns of percentages look much the same, but are seldom so frequent and so small."""
    rows = [text.split() for text in head if text.strip() and not text.startswith("#")]
    if len(rows) < 2 or any(len(row) != 2 for row in rows):
        return False
    times_s, loads = (numbers(column) for column in zip(*rows, strict=True))
    if not np.isfinite(times_s).all():
        return False
    return bool(np.median(np.diff(np.sort(times_s))) <= 2 and np.median(loads) <= 8)


def read_dinda(file: TraceFile) -> Iterator[Rows]:
    table = Table(file)
    if table.width != 2:
        raise file.error("Dinda's format has a time and a load on each line; check --format")
    yield from TableReader(file, table, Layout({"time": 0}, {1: 1}, load_unit="processors"))
