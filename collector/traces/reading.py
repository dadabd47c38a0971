"""Trace files in, one host at a time out.

A first pass sorts the rows of all files into a temporary file by host. Memory then follows the largest host, however
the hosts' rows are interleaved.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from difflib import get_close_matches
from itertools import count, islice
from pathlib import Path
from typing import Self

import numpy as np

from idlecast.collector.traces.assembly import Assembler
from idlecast.collector.traces.formats import READERS, detect_format
from idlecast.collector.traces.fta import is_node_table
from idlecast.collector.traces.host import HostRows, HostTrace, TraceKind, host_trace
from idlecast.collector.traces.options import NO_OPTIONS, ReadOptions
from idlecast.collector.traces.rows import ROW, SAMPLE, Omissions, Rows, TraceFile
from idlecast.collector.traces.spill import Spill
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.zones import find_zone
from idlecast.runtime.errors import InputError

__all__ = ["HostTrace", "ReadOptions", "Traces", "read_hosts"]

MAX_HOST_ROWS = 20_000_000
MAX_HOST_CHARS = 255


class Traces:
    """The hosts of some files, in the order of their first rows.

    If `tolerant`, a host with a malformed row goes into `bad_hosts` and the others are still read.
    """

    def __init__(self, options: ReadOptions, only: Collection[str] = (), *, tolerant: bool = False) -> None:
        self._options, self._only, self._tolerant = options, set(only), tolerant
        self._omissions, self.file_names = Omissions(), list[str]()
        zone = None if options.timezone is None else find_zone(options.timezone)
        self._assembler = Assembler(self.file_names, zone, self._omissions)
        self._keys: dict[str, int] = defaultdict(count().__next__)
        self._row_counts = np.zeros(0, np.int64)
        self._has_states = False
        self._spill = Spill(ROW)
        self.bad_hosts: dict[str, InputError] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        self._spill.close()
        if failure in (None, GeneratorExit):
            self._omissions.report(self._options.notify)

    @property
    def kind(self) -> TraceKind:
        """Among files of states, a file of load becomes states too."""
        return "state" if self._has_states else "load"

    @property
    def hosts(self) -> list[str]:
        return [host for host in self._keys if host not in self.bad_hosts and (not self._only or host in self._only)]

    def scan(self, paths: Sequence[Path], on_progress: Callable[[float], None] = lambda share: None) -> Self:
        node_tables = [path for path in paths if len(paths) > 1 and path.is_file() and self._is_node_table(path)]
        for index, path in enumerate(paths):
            if path not in node_tables or len(node_tables) == len(paths):
                with closing(self._open(path, node_tables)) as file:
                    for _ in self._scan_file(file):
                        on_progress((index + file.bytes_read / max(file.size, 1)) / len(paths))
        if self._only:
            self.bad_hosts = {host: error for host, error in self.bad_hosts.items() if host in self._only}
        # When most hosts fail, the cause is in how the file is read, and what is left would mislead.
        if len(self.bad_hosts) > len(self.hosts):
            raise next(iter(self.bad_hosts.values()))
        for host in sorted(self._only - self._keys.keys() - self.bad_hosts.keys()):
            some = ", ".join(map(quoted, get_close_matches(host, self._keys) or list(self._keys)[:3]))
            raise InputError(f"the trace has no host {quoted(host)}; give --host one of its own, such as {some}")
        return self

    def _open(self, path: Path, node_tables: Sequence[Path] = ()) -> TraceFile:
        return TraceFile(path, self._options, self._omissions, self.bad_hosts if self._tolerant else None, node_tables)

    def _is_node_table(self, path: Path) -> bool:
        with closing(self._open(path)) as file:
            return is_node_table(file)

    def _scan_file(self, file: TraceFile) -> Iterator[None]:
        if is_node_table(file):
            raise file.error("this is a node.tab, which gives only time zones; name its event_trace.tab too")
        self.file_names.append(file.name)
        file_format = self._options.format or detect_format(file)
        namesake, bad_before, empty = file.default_host in self._keys, len(self.bad_hosts), True
        for rows in READERS[file_format](file):
            if namesake and file.default_host in rows.hosts[:1]:
                file.note(f"its rows join those of host {quoted(file.default_host)} in an earlier file")
            self._add(file, rows)
            empty &= not rows.hosts
            yield
        if empty and len(self.bad_hosts) == bad_before:
            raise file.error(f"read as {file_format}, it holds no states and no load; check it, or give --format")

    def _add(self, file: TraceFile, rows: Rows) -> None:
        records, known = rows.records, len(self._keys)
        keys = np.fromiter(map(self._keys.__getitem__, rows.hosts), np.int64, len(records))
        counts = np.bincount(keys, minlength=len(self._keys))
        counts[:known] += self._row_counts
        self._row_counts = counts
        for host in islice(reversed(self._keys), len(self._keys) - known):
            if len(host) > MAX_HOST_CHARS:
                cause = f"a host's name may have {MAX_HOST_CHARS} characters; check --column host"
                file.reject(host, records["line"][rows.hosts.index(host)], cause)
        for row in np.flatnonzero(counts[keys] > MAX_HOST_ROWS)[:1].tolist():
            cause = f"{quoted(rows.hosts[row])} has over {MAX_HOST_ROWS:,} rows; thin or split its trace"
            file.reject(rows.hosts[row], records["line"][row], cause)
        records["file"] = len(self.file_names) - 1
        self._has_states |= bool((records["kind"] != SAMPLE).any())
        if self._only:
            wanted = np.isin(keys, [self._keys[host] for host in self._only if host in self._keys])
            keys, records = keys[wanted], records[wanted]
        self._spill.add(keys, records)

    def rows(self) -> Iterator[HostRows]:
        for host in self.hosts:
            try:
                yield self._assembler.assemble(host, self._spill.group(self._keys[host]))
            except InputError as error:
                if not self._tolerant:
                    raise
                self.bad_hosts[host] = error

    def traces(self, kind: TraceKind | None = None) -> Iterator[HostTrace]:
        return (host_trace(rows, kind or self.kind, self._options.idle_rule) for rows in self.rows())


def read_hosts(paths: Sequence[Path], options: ReadOptions = NO_OPTIONS) -> Iterator[HostTrace]:
    with Traces(options) as traces:
        yield from traces.scan(paths).traces()
