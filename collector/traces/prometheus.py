"""Reads the answer to a Prometheus range query, with one series of CPU use for each instance."""

from collections.abc import Iterator

import msgspec
import numpy as np

from idlecast.collector.traces.loads import Scale, numbers
from idlecast.collector.traces.rows import SAMPLE, Rows, TraceFile, make_rows
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import Habits, parse_times

MAX_JSON_CHARS = 256 * 2**20


class _Series(msgspec.Struct):
    values: msgspec.Raw
    metric: dict[str, str] = {}


class _Data(msgspec.Struct):
    result: list[_Series]


class _Answer(msgspec.Struct):
    data: _Data | None = None
    error: str = "no data"
    warnings: list[str] = []


def _series(file: TraceFile) -> Iterator[tuple[dict[str, str], list[tuple[float | str, float | str | None]]]]:
    text = bytearray()
    for block in file.blocks():
        text += block.encode()
        if len(text) > MAX_JSON_CHARS:
            raise file.error(f"JSON is read whole, up to {MAX_JSON_CHARS >> 20} MiB; query shorter ranges, a file each")
    try:
        answer = msgspec.json.decode(text, type=_Answer)
        if answer.data is None:
            raise file.error(f"this is no result of a Prometheus range query ({quoted(answer.error)}); query again")
        for warning in answer.warnings:
            file.note(f"Prometheus warned: {warning}")
        for series in answer.data.result:
            yield series.metric, msgspec.json.decode(series.values, type=list[tuple[float | str, float | str | None]])
    except (msgspec.DecodeError, RecursionError) as error:
        _, found, byte = str(error).rstrip(")").rpartition("(byte ")
        line = text.count(b"\n", 0, int(byte)) + 1 if found and byte.isdecimal() else 0
        raise file.error(f"this is not the JSON of /api/v1/query_range ({error}); save that whole", line) from None


def read_prometheus(file: TraceFile) -> Iterator[Rows]:
    scale, seen = Scale(file, None), set()
    for labels, samples in _series(file):
        wanted = (file.options.columns.get("host", "instance"), "host", "hostname", "nodename", "node")
        host = next((labels[label] for label in wanted if labels.get(label)), file.default_host)
        if host in seen:
            mend = "aggregate them with `avg by (instance)`, or name the host's label with --column host=LABEL"
            raise file.error(f"several series belong to {quoted(host)}; {mend}")
        seen.add(host)
        times = parse_times([str(time) for time, _ in samples], Habits(numbers="seconds"))
        values = numbers([str(value) for _, value in samples])
        if (wrong := ~times.valid | scale.is_wrong(values)).any():
            row = int(wrong.argmax())
            problem = scale.problem(values[row]) if times.valid[row] else "its time is not in seconds since 1970"
            file.reject(host, 0, f"sample {row + 1} of {quoted(host)}: {problem}")
            continue
        kept = ~np.isnan(values)
        file.omit("samples without a load skipped", 0, int((~kept).sum()))
        records = make_rows([host] * len(values), 0, times, SAMPLE, values).records[kept]
        records["value"] = scale.accepted(records["value"], records["line"])
        yield Rows([host] * len(records), records)
    scale.finish()
