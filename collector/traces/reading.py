"""Trace files in, one host at a time out.

A first pass sorts the rows of all files into a temporary file by host. Memory then follows the largest host, however
the hosts' rows are interleaved.
"""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from difflib import get_close_matches
from itertools import count, islice
from pathlib import Path
from typing import Self

import numpy as np

from idlecast.collector.traces.assembly import HostAssembler
from idlecast.collector.traces.formats import choose_format
from idlecast.collector.traces.formats.fta import is_node_table
from idlecast.collector.traces.host import HostSeries, HostTrace, TraceKind, host_trace
from idlecast.collector.traces.options import NO_OPTIONS, ReadOptions
from idlecast.collector.traces.rows import LOAD_SAMPLE, ROW_DTYPE, RowBatch
from idlecast.collector.traces.spill import SpillFile
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.trace_file import TraceFile, WarningCounts
from idlecast.collector.traces.zones import find_zone
from idlecast.models.history import History, Ints
from idlecast.runtime.errors import InputError

__all__ = ["HostTrace", "ReadOptions", "Traces", "read_hosts", "read_trace"]

log = logging.getLogger(__name__)

MAX_HOST_ROWS = 20_000_000
MAX_HOST_CHARS = 255
_HOSTS_SUGGESTED = 3


class Traces:
    """The hosts of some files, in the order of their first rows. Call `scan`, then `series` or `traces`.

    If `tolerant`, a host with a malformed row goes into `bad_hosts` and the others are still read.
    """

    def __init__(self, options: ReadOptions, only: Collection[str] = (), *, tolerant: bool = False) -> None:
        self.file_names: list[str] = []
        self.bad_hosts: dict[str, InputError] = {}
        self._options = options
        self._only = set(only)
        self._tolerant = tolerant
        self._warnings = WarningCounts()
        zone = None if options.timezone is None else find_zone(options.timezone)
        self._assembler = HostAssembler(self.file_names, zone, self._warnings)
        self._host_numbers: dict[str, int] = defaultdict(count().__next__)  # a new host gets the next number
        self._row_counts = np.zeros(0, np.int64)  # by host number
        self._has_states = False
        self._spill = SpillFile(ROW_DTYPE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        self._spill.close()
        if error_type in (None, GeneratorExit):
            self._warnings.report(self._options.notify)

    @property
    def kind(self) -> TraceKind:
        """Among files of states, a file of load becomes states too."""
        return "state" if self._has_states else "load"

    @property
    def hosts(self) -> list[str]:
        return [host for host in self._host_numbers if self._is_wanted(host) and host not in self.bad_hosts]

    def _is_wanted(self, host: str) -> bool:
        return not self._only or host in self._only

    def scan(self, paths: Sequence[Path], on_progress: Callable[[float], None] = lambda share: None) -> Self:
        node_tables = self._node_tables_among(paths)
        for index, path in enumerate(paths):
            if path in node_tables and len(node_tables) < len(paths):
                continue
            with closing(self._open(path, node_tables)) as file:
                for share_of_file in self._scan_file(file):
                    on_progress((index + share_of_file) / len(paths))
        self._check_hosts()
        return self

    def _check_hosts(self) -> None:
        self.bad_hosts = {host: error for host, error in self.bad_hosts.items() if self._is_wanted(host)}
        # When most hosts fail, the cause is in how the file is read, and what is left would mislead.
        if len(self.bad_hosts) > len(self.hosts):
            raise next(iter(self.bad_hosts.values()))
        if missing := self._only - self._host_numbers.keys() - self.bad_hosts.keys():
            host = min(missing)
            similar = get_close_matches(host, self._host_numbers) or list(self._host_numbers)[:_HOSTS_SUGGESTED]
            examples = ", ".join(map(quoted, similar))
            raise InputError(f"the trace has no host {quoted(host)}; give --host one of its own, such as {examples}")

    def _open(self, path: Path, node_tables: Sequence[Path] = ()) -> TraceFile:
        bad_hosts = self.bad_hosts if self._tolerant else None
        return TraceFile(path, self._options, self._warnings, bad_hosts, node_tables)

    def _node_tables_among(self, paths: Sequence[Path]) -> list[Path]:
        """The Failure Trace Archive keeps time zones in a file of their own, which may be named with the traces."""
        node_tables = []
        for path in paths:
            if len(paths) > 1 and path.is_file():
                with closing(self._open(path)) as file:
                    if is_node_table(file):
                        node_tables.append(path)
        return node_tables

    def _scan_file(self, file: TraceFile) -> Iterator[float]:
        """After each batch, yields the share of the file that has been read."""
        if is_node_table(file):
            raise file.error("this is a node.tab, which gives only time zones; name its event_trace.tab too")
        self.file_names.append(file.name)
        trace_format = choose_format(file)
        default_host_is_taken = file.default_host in self._host_numbers
        bad_hosts_before = len(self.bad_hosts)
        has_rows = False
        for batch in trace_format.read(file):
            if default_host_is_taken and file.default_host in batch.hosts[:1]:
                file.note(f"its rows join those of host {quoted(file.default_host)} in an earlier file")
            self._add(file, batch)
            has_rows = has_rows or bool(batch.hosts)
            yield file.bytes_read / max(file.size, 1)
        if not has_rows and len(self.bad_hosts) == bad_hosts_before:
            raise file.error(f"read as {trace_format.name}, it holds no states and no load; check it, or give --format")

    def _add(self, file: TraceFile, batch: RowBatch) -> None:
        records = batch.records
        host_numbers = np.fromiter(map(self._host_numbers.__getitem__, batch.hosts), np.int64, len(records))
        self._enforce_limits(file, batch, host_numbers)
        records["file"] = len(self.file_names) - 1
        self._has_states |= bool((records["kind"] != LOAD_SAMPLE).any())
        if self._only:
            wanted_numbers = [self._host_numbers[host] for host in self._only if host in self._host_numbers]
            wanted = np.isin(host_numbers, wanted_numbers)
            host_numbers = host_numbers[wanted]
            records = records[wanted]
        self._spill.add(host_numbers, records)

    def _enforce_limits(self, file: TraceFile, batch: RowBatch, host_numbers: Ints) -> None:
        lines = batch.records["line"]
        earlier_hosts = len(self._row_counts)
        new_hosts = islice(reversed(self._host_numbers), len(self._host_numbers) - earlier_hosts)
        for host in new_hosts:
            if len(host) > MAX_HOST_CHARS:
                message = f"a host's name may have {MAX_HOST_CHARS} characters; check --column host"
                file.reject_host(host, lines[batch.hosts.index(host)], message)

        row_counts = np.bincount(host_numbers, minlength=len(self._host_numbers))
        row_counts[:earlier_hosts] += self._row_counts
        self._row_counts = row_counts
        over_limit = row_counts[host_numbers] > MAX_HOST_ROWS
        if over_limit.any():
            row = int(over_limit.argmax())
            message = f"{quoted(batch.hosts[row])} has over {MAX_HOST_ROWS:,} rows; thin or split its trace"
            file.reject_host(batch.hosts[row], lines[row], message)

    def series(self) -> Iterator[HostSeries]:
        for host in self.hosts:
            try:
                yield self._assembler.assemble(host, self._spill.group(self._host_numbers[host]))
            except InputError as error:
                if not self._tolerant:
                    raise
                self.bad_hosts[host] = error

    def traces(self, kind: TraceKind | None = None) -> Iterator[HostTrace]:
        return (host_trace(series, kind or self.kind, self._options.idle_rule) for series in self.series())


def read_hosts(paths: Sequence[Path], options: ReadOptions = NO_OPTIONS) -> Iterator[HostTrace]:
    with Traces(options) as traces:
        yield from traces.scan(paths).traces()


def read_trace(path: str | os.PathLike[str], *, timezone: str | None = None) -> dict[str, History]:
    """Each host's history, by its name, from a file in any format that `idlecast convert` reads.

    `timezone` is the hosts' local clock, like "Europe/Paris" or "+05:30". Whatever had to be assumed is logged as a
    warning. A file that cannot be read raises ValueError, whose message names the line and the fix.
    """
    options = ReadOptions(timezone=timezone, notify=log.warning)
    return {trace.host: trace.history for trace in read_hosts([Path(path)], options)}
