"""The response to a Prometheus range query, with one series of CPU use for each instance."""

from collections.abc import Iterator

import msgspec
import numpy as np

from idlecast.collector.traces.formats.contract import TraceFormat
from idlecast.collector.traces.loads import LoadScaler, parse_numbers
from idlecast.collector.traces.rows import LOAD_SAMPLE, RowBatch, make_records
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import TimeConventions, parse_times
from idlecast.collector.traces.trace_file import TraceFile

MAX_JSON_MIB = 256
_FALLBACK_HOST_LABELS = ("host", "hostname", "nodename", "node")

_Labels = dict[str, str]
_TimesAndValues = list[tuple[float | str, float | str | None]]


class _RangeVector(msgspec.Struct):
    values: msgspec.Raw  # decoded one series at a time, to save memory
    metric: _Labels = {}


class _QueryData(msgspec.Struct):
    result: list[_RangeVector]


class _QueryResponse(msgspec.Struct):
    data: _QueryData | None = None
    error: str = "no data"
    warnings: list[str] = []


def _read_whole(file: TraceFile) -> bytearray:
    text = bytearray()
    for block in file.blocks():
        text += block.encode()
        if len(text) > MAX_JSON_MIB * 2**20:
            raise file.error(f"JSON is read whole, up to {MAX_JSON_MIB} MiB; query shorter ranges, a file each")
    return text


def _line_of_error(text: bytearray, error: Exception) -> int:
    """msgspec's message may end in "(byte N)". Without that, the line is 0."""
    _, found, position = str(error).rstrip(")").rpartition("(byte ")
    return text.count(b"\n", 0, int(position)) + 1 if found and position.isdecimal() else 0


def _series(file: TraceFile) -> Iterator[tuple[_Labels, _TimesAndValues]]:
    text = _read_whole(file)
    try:
        response = msgspec.json.decode(text, type=_QueryResponse)
        if response.data is None:
            raise file.error(f"this is no result of a Prometheus range query ({quoted(response.error)}); query again")
        for warning in response.warnings:
            file.note(f"Prometheus warned: {warning}")
        for series in response.data.result:
            yield series.metric, msgspec.json.decode(series.values, type=_TimesAndValues)
    except (msgspec.DecodeError, RecursionError) as error:
        message = f"this is not the JSON of /api/v1/query_range ({error}); save that whole"
        raise file.error(message, _line_of_error(text, error)) from None


def _read(file: TraceFile) -> Iterator[RowBatch]:
    scaler = LoadScaler(file, stated_unit=None)
    host_labels = (file.options.columns.get("host", "instance"), *_FALLBACK_HOST_LABELS)
    seen_hosts = set()
    for labels, samples in _series(file):
        host = next((labels[label] for label in host_labels if labels.get(label)), file.default_host)
        if host in seen_hosts:
            fix = "aggregate them with `avg by (instance)`, or name the host's label with --column host=LABEL"
            raise file.error(f"several series belong to {quoted(host)}; {fix}")
        seen_hosts.add(host)

        times = parse_times([str(time) for time, _ in samples], TimeConventions(numbers="elapsed_seconds"))
        values = parse_numbers([str(value) for _, value in samples])
        invalid = ~times.valid | scaler.out_of_range(values)
        if invalid.any():
            row = int(invalid.argmax())
            cause = "its time is not in seconds since 1970"
            if times.valid[row]:
                cause = scaler.explain_out_of_range(values[row])
            file.reject_host(host, line=0, message=f"sample {row + 1} of {quoted(host)}: {cause}")
            continue

        missing = np.isnan(values)
        file.warn("samples without a load skipped", line=0, count=int(missing.sum()))
        records = make_records(0, times, LOAD_SAMPLE, values)[~missing]
        records["value"] = scaler.to_percent(records["value"], records["line"])
        yield RowBatch([host] * len(records), records)
    scaler.finish()


PROMETHEUS = TraceFormat(
    name="prometheus",
    detection_order=100,
    detect=lambda file: file.first_character == "{",
    read=_read,
    accepts_column_option=True,
)
