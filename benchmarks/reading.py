"""Rows read a second for each kind of file, from its bytes to each host's ordered rows, beside two plain readers."""

import argparse
import csv
import gzip
import json
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.papers.common import print_table
from benchmarks.replay_scale import START_S, interleaved_rows
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.reading import Traces
from idlecast.models.history import STATE_NAMES


def generated() -> Iterator[tuple[str, bytes, int]]:
    rows = list(zip(*(column.tolist() for column in interleaved_rows()), strict=True))
    steps = range(len(rows))

    def at(time_s: int) -> datetime:
        return datetime.fromtimestamp(time_s, UTC)

    def text(header: str, lines: Iterator[str], encoding: str = "utf-8") -> tuple[bytes, int]:
        return "\n".join([header, *lines]).encode(encoding), len(rows)

    yield (
        "canonical, interleaved",
        *text("host,time,state", (f"h{h},{at(t).isoformat()},{STATE_NAMES[s]}" for h, t, s in rows)),
    )
    local = (f"h{h};{at(t):%d/%m/%Y %H:%M:%S};{t % 99},5" for h, t, _ in rows)
    yield "UTF-16, local dates, decimal commas", *text("Host;Time;CPU", local, "utf-16")
    events = (f"{n}\t0\t{n // 2000}\t1\tpc\t{n % 2}\t{START_S + 60 * n}\t{START_S + 60 * n + 60}\tNULL" for n in steps)
    header = "# event_id component_id node_id platform_id node_name event_type event_start_time event_stop_time reason"
    yield "fta", *text(header, events)
    yield "boinc", *text("", (f"{START_S + 60 * n}.25 proc_{('start', 'stop')[n % 2]}" for n in steps))
    yield (
        "swf",
        *text(f"; UnixStartTime: {START_S}\n; MaxProcs: 64", (f"{n} {60 * n} 5 900 2{' -1' * 13}" for n in steps)),
    )
    yield "dinda", *text("", (f"{START_S + n}.25 0.{n % 90}" for n in steps))
    values = [[START_S + 60 * n, f"{n % 99}.5"] for n in steps]
    yield "prometheus", json.dumps({"data": {"result": [{"values": values}]}}).encode(), len(rows)
    header = "# hostname;interval;timestamp;CPU;%user;%nice;%system;%iowait;%steal;%idle"
    yield (
        "sadf",
        *text(header, (f"pc;60;{at(START_S + 60 * n):%Y-%m-%d %H:%M:%S} UTC;-1;9.0;0;1.0;0;0;90.0" for n in steps)),
    )
    header = "Linux 6.1 (pc) 2024-01-01\n00:00:00 CPU %user %nice %system %iowait %steal %idle"
    yield "sar", *text(header, (f"{at(60 * n):%H:%M:%S} all 9.00 0.00 1.00 0.00 0.00 90.00" for n in steps))


def with_idlecast(path: Path, timezone: str | None = None) -> None:
    with Traces(ReadOptions(timezone=timezone)) as traces:
        for _ in traces.scan([path]).series():
            pass


def with_csv_module(path: Path) -> None:
    hosts = defaultdict(list)
    with gzip.open(path, "rt", newline="") as file:
        for row in csv.DictReader(file):
            stamp = datetime.fromisoformat(row["time"])
            hosts[row["host"]].append((stamp.timestamp(), stamp.utcoffset(), row["state"]))


def with_pandas(path: Path) -> None:
    frame = pd.read_csv(path)
    list(frame.assign(time=pd.to_datetime(frame["time"], utc=True, format="ISO8601")).groupby("host"))


def rate(read: Callable[[], None], rows: int) -> str:
    began_s = time.process_time()
    read()
    return f"{rows / (time.process_time() - began_s):,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trace", type=Path, default=Path("../shared/traces/library-pcs.csv.gz"))
    trace = parser.parse_args().trace
    rows = gzip.decompress(trace.read_bytes()).count(b"\n") - 1
    readers = {"idlecast": with_idlecast, "csv and datetime": with_csv_module, "pandas": with_pandas}
    table = [[trace.name, name, rate(partial(read, trace), rows)] for name, read in readers.items()]
    with tempfile.TemporaryDirectory() as folder:
        for name, content, rows in generated():
            (path := Path(folder, "trace")).write_bytes(content)
            table.append([name, "idlecast", rate(partial(with_idlecast, path, "Europe/Paris"), rows)])
    print_table("Reading", ["file", "reader", "rows per CPU second"], table)


if __name__ == "__main__":
    main()
