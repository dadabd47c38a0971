"""Trace files in, one host at a time out."""

import csv
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal

from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.text import read_lines
from idlecast.models.history import BUSY, IDLE, STATE_NAMES, UNKNOWN, Clock, History, Load


@dataclass(frozen=True)
class HostTrace:
    host: str
    kind: Literal["state", "load"]
    history: History


def read_hosts(paths: Sequence[Path], options: ReadOptions = ReadOptions()) -> Iterator[HostTrace]:
    hosts = defaultdict(list)
    for path in paths:
        for row in csv.DictReader(read_lines(path, options)):
            hosts[row["host"]].append(row)
    for host, rows in hosts.items():
        stamps = [datetime.fromisoformat(row["time"]) for row in rows]
        times = [int(stamp.timestamp()) for stamp in stamps]
        clock = Clock.from_rows(times, [int(stamp.utcoffset().total_seconds()) for stamp in stamps])
        if "state" in rows[0]:
            states = [STATE_NAMES.index(row["state"]) for row in rows]
            yield HostTrace(host, "state", History.from_rows(times, states, times[-1], clock))
            continue
        percent = [float(row["cpu_percent"]) for row in rows]
        starts, states, calm_s = [], [], 0.0
        for before, time, load in zip([times[0], *times], times, percent, strict=False):
            calm_s = options.idle_rule.step(calm_s, load, time - before)
            starts.append(time)
            states.append(BUSY if calm_s else IDLE)
            if time - before > 900:
                starts.insert(-1, before + 300)
                states.insert(-1, UNKNOWN)
        load = Load.from_samples(times, percent)
        yield HostTrace(host, "load", History.from_rows(starts, states, times[-1], clock, load))
