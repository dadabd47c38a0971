"""Reads the Failure Trace Archive's `event_trace.tab`, with `node.tab` for the hosts' time zones."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from idlecast.collector.traces.batch import Batch
from idlecast.collector.traces.columns import Layout, plain
from idlecast.collector.traces.delimited import TableReader
from idlecast.collector.traces.loads import number
from idlecast.collector.traces.rows import Rows, TraceFile
from idlecast.collector.traces.table import Table
from idlecast.collector.traces.text import TextFile, quoted
from idlecast.collector.traces.times import INSTANT
from idlecast.models.history import DAY, IDLE, OFF

# The archive's own order, for a file without its header.
_EVENT_NAMES = ["eventid", "componentid", "nodeid", "platformid", "nodename", "eventtype", "eventstarttime"]
_EVENT_NAMES += ["eventstoptime", "eventendreason"]
_ROLES = {"host": "nodeid", "state": "eventtype", "time": "eventstarttime", "end": "eventstoptime"}


def _names(line: str) -> list[str]:
    return [plain(name) for name in line.lstrip("# \t").split()]


def is_node_table(file: TextFile) -> bool:
    return {"nodeid", "timezone", "platformid"} <= set(
        _names(next(file.blocks(), "").lstrip().partition("\n")[0][:999])
    )


def _node_offsets(nodes: TextFile) -> dict[str, int]:
    """Seconds from GMT by node id; a node whose zone is NULL is left out."""
    lines = ((line, text) for line, text in enumerate(nodes.lines(), 1) if text.strip())
    names = _names(next(lines)[1])
    offsets_s = {}
    for line, text in lines:
        cells = dict(zip(names, text.split("\t" if "\t" in text else None), strict=False))
        offset_s = number(cells.get("timezone", "absent"))
        if abs(offset_s) >= DAY:
            raise nodes.error(f"{quoted(text.strip())} has no time zone in seconds from GMT; write NULL for none", line)
        if not np.isnan(offset_s):
            offsets_s[cells["nodeid"].strip()] = int(offset_s)
    return offsets_s


def _find_offsets(file: TraceFile) -> dict[str, int]:
    """From a node table that was named with the traces, or else lies beside this one."""
    name = file.path.name.removesuffix(".gz").replace("event_trace", "node")
    beside = [file.path.parent / (stem + end) for stem in (name, "node.tab") for end in ("", ".gz")]
    named = sorted(file.companions, key=lambda path: path.parent != file.path.parent)
    for path in filter(Path.is_file, (*named, *beside)):
        with closing(TextFile(path, file.options)) as nodes:
            if is_node_table(nodes):
                return _node_offsets(nodes)
    return {}


class _EventReader(TableReader):
    component: int | None = None

    def hosts(self, batch: Batch) -> list[str]:
        """A node's further components are measured apart, so each becomes a host."""
        nodes = super().hosts(batch)
        if self.component is None or {cell.strip() for cell in set(batch.column(self.component))} <= {"0", "NULL", ""}:
            return nodes
        parts = map(str.strip, batch.column(self.component))
        return [
            node if part in ("0", "NULL", "") else f"{node}/{part}" for node, part in zip(nodes, parts, strict=True)
        ]


def read_fta(file: TraceFile) -> Iterator[Rows]:
    table = Table(file)
    names = [plain(name) for name in table.header]
    if len(names) < 4:
        # The archive parts its names with spaces and its values with tabs.
        header = next((text for text in file.head if "event_start_time" in text.lower()), None)
        names = _names(header) if header else _EVENT_NAMES
        table.titles = [line for line in table.titles if file.head[line - 1] != header]
    names = [name.replace("eventendtime", "eventstoptime") for name in names]
    if not set(_ROLES.values()) <= set(names[: table.width]):
        raise file.error("an event_trace.tab has rows of node_id, event_type, event_start_time and event_stop_time")
    layout = Layout({role: names.index(name) for role, name in _ROLES.items()})
    reader = _EventReader(file, table, layout, {"1": IDLE, "0": OFF})
    reader.component = names.index("componentid") if "componentid" in names[: table.width] else None
    offsets_s = _find_offsets(file)
    for rows in reader:
        by_host = {host: offsets_s.get(host.partition("/")[0], INSTANT) for host in set(rows.hosts)}
        instants = rows.records["offset_s"] == INSTANT
        rows.records["offset_s"][instants] = np.fromiter(map(by_host.__getitem__, rows.hosts), np.int64)[instants]
        yield rows
