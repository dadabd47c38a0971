"""Job logs in the Standard and the Grid Workload Format, read as the share of processors in use."""

import math
import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from idlecast.collector.traces.formats.contract import TraceFormat, has_line
from idlecast.collector.traces.host import MAX_SPAN_S, MAX_SPAN_YEARS, TimeSeries
from idlecast.collector.traces.loads import CLIPPED_WARNING, ROUNDING_PERCENT, parse_number
from idlecast.collector.traces.rows import BATCH_ROWS, LOAD_SAMPLE, RowBatch, make_records
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import EPOCH_TIME, MAX_TIME_MS, MIN_EPOCH_S, MS_PER_S, ParsedTimes
from idlecast.collector.traces.trace_file import TraceFile
from idlecast.collector.traces.zones import find_zone, zone_clock
from idlecast.models.history import DAY, SLOT_S, Floats, Ints
from idlecast.runtime.errors import InputError

_HEADER_FIELD = re.compile(r'[\s"]*[;#]\s*(?P<name>\w+)\s*:\s*(?P<value>[^\s",;]+)')
# A job's number and ten more numbers, then the rest of SWF's 18 fields or GWF's 29.
_JOB_ROW = re.compile(r"\s*\d{1,8}(\s+-?[\d.]+){10}((\s+\S+){7}|(\s+\S+){18})\s*")
_has_swf_header = has_line(r"\s*;\s*(MaxProcs|MaxJobs|UnixStartTime)\s*:")

_SUBMIT_WAIT_RUN_PROCESSORS = slice(1, 5)
_REQUESTED_PROCESSORS = 7
_FIELDS_USED = 8
_MIN_DELIMITERS = 10
_MAX_TIME_S = MAX_TIME_MS / MS_PER_S
_MAX_PROCESSORS = 1e9

_Job = tuple[int, float, float, float]  # its line, start, end and processors
_JOB_WIDTH = 4


def _split_fields(text: str, fields: int) -> list[str]:
    """The formats use spaces or tabs, and a spreadsheet saves them with semicolons or commas."""
    for delimiter in "\t;,":
        if delimiter in text and text.count(delimiter) >= _MIN_DELIMITERS:
            return text.replace('"', "").split(delimiter, fields)
    return text.split(None, fields)


def job_rows(file: TraceFile, header: dict[str, str], fields: int) -> Iterator[tuple[int, str, list[str]]]:
    """Each row's line, text and first `fields` cells. The header's fields go into `header`, by lower-case name."""
    for line, text in enumerate(file.lines(), 1):
        if text.lstrip(' \t"')[:1] in ";#":  # true of a blank line too
            if field := _HEADER_FIELD.match(text):
                header.setdefault(field["name"].lower(), field["value"])
        else:
            yield line, text, _split_fields(text, fields)


def _jobs(file: TraceFile, header: dict[str, str]) -> Iterator[_Job]:
    """Each job that ran."""
    seen_a_job = False
    log_start_s = 0.0
    for line, text, cells in job_rows(file, header, _FIELDS_USED):
        if not seen_a_job:
            log_start_s = parse_number(header.get("unixstarttime", "0"))
        try:
            submit_s, wait_s, run_s, processors = map(float, cells[_SUBMIT_WAIT_RUN_PROCESSORS])
        except ValueError:
            padded = cells + ["not a number"] * _FIELDS_USED
            submit_s, wait_s, run_s, processors = map(parse_number, padded[_SUBMIT_WAIT_RUN_PROCESSORS])

        # A log has -1 for what it does not know.
        if processors < 0 and len(cells) > _REQUESTED_PROCESSORS:
            processors = parse_number(cells[_REQUESTED_PROCESSORS])
        start_s = submit_s if wait_s < 0 else submit_s + wait_s
        if submit_s < log_start_s:  # GWF may count from 1970, whatever its header says
            start_s += log_start_s

        if not (start_s + run_s < _MAX_TIME_S and processors < _MAX_PROCESSORS):  # NaN fails too
            if seen_a_job or cells[0].strip().isdecimal():
                raise file.error(f"{quoted(text)} is not a job's number, submit, wait, run and processors", line)
            file.warn("title lines skipped", line)
        elif run_s <= 0 or processors <= 0 or submit_s < 0 or start_s < 0:
            file.warn("jobs that never ran skipped", line)
        else:
            seen_a_job = True
            yield line, start_s, start_s + run_s, processors


def _add_changes(differences: Floats, first_slot: int, times_s: Floats, changes: Floats) -> None:
    """A change in the number in use counts wholly in later slots, and in its own for the part that follows it."""
    slots = (times_s // SLOT_S).astype(np.int64) - first_slot
    share_before = times_s % SLOT_S / SLOT_S
    np.add.at(differences, slots, changes * (1 - share_before))
    np.add.at(differences, slots + 1, changes * share_before)


def _processors_in_use(file: TraceFile, header: dict[str, str]) -> TimeSeries:
    """The end of each five minutes, and the mean over them: the cumulative sum of a difference array."""
    job_fields = chain.from_iterable(_jobs(file, header))
    differences = np.zeros(0)
    first_slot = 0
    first_s = math.inf
    last_s = 0.0
    while len(batch := np.fromiter(islice(job_fields, _JOB_WIDTH * BATCH_ROWS), np.float64)):
        lines, starts_s, ends_s, processors = batch.reshape(-1, _JOB_WIDTH).T
        earliest_so_far_s = np.minimum.accumulate(np.minimum(starts_s, first_s))
        latest_so_far_s = np.maximum.accumulate(np.maximum(ends_s, last_s))
        too_long = latest_so_far_s - earliest_so_far_s > MAX_SPAN_S
        if too_long.any():
            message = f"with this job the log spans over {MAX_SPAN_YEARS} years; fix its times"
            raise file.error(message, int(lines[too_long][0]))
        first_s = earliest_so_far_s[-1]
        last_s = latest_so_far_s[-1]

        # Grow the array at both ends to hold this batch, and one slot after the last job's end.
        slots_before = first_slot - int(first_s // SLOT_S) if len(differences) else 0
        first_slot = int(first_s // SLOT_S)
        slots_needed = int(last_s // SLOT_S) + 2 - first_slot
        differences = np.pad(differences, (slots_before, slots_needed - slots_before - len(differences)))
        _add_changes(differences, first_slot, starts_s, processors)
        _add_changes(differences, first_slot, ends_s, -processors)
    if not len(differences):
        raise file.error("it holds no job that ran; check --format")
    slot_count = max(math.ceil(last_s / SLOT_S) - first_slot, 1)
    slot_ends_s = (first_slot + 1 + np.arange(slot_count)) * SLOT_S
    return TimeSeries(slot_ends_s, np.cumsum(differences)[:slot_count])


def _utc_offsets_s(file: TraceFile, header: dict[str, str], times_s: Ints) -> Ints:
    if zone_name := header.get("timezonestring"):
        try:
            return zone_clock(find_zone(zone_name), times_s).offset_at(times_s)
        except InputError:
            file.note(f"its time zone {quoted(zone_name)} is unknown; give --timezone")
    offset_s = parse_number(header.get("timezone", ""))
    return np.full(len(times_s), int(offset_s) if abs(offset_s) < DAY else EPOCH_TIME)


def _stated_processors(header: dict[str, str]) -> float | None:
    for name in ("maxprocs", "maxnodes"):
        processors = parse_number(header.get(name, ""))
        if 0 < processors < math.inf:
            return processors
    return None


def _read(file: TraceFile) -> Iterator[RowBatch]:
    header: dict[str, str] = {}
    times_s, in_use = _processors_in_use(file, header)
    processors = file.options.cores or _stated_processors(header)
    if processors is None:
        raise file.error(
            f"no MaxProcs line gives the machine's size; give --cores (at most {in_use.max():.0f} were busy)"
        )
    if times_s[0] < MIN_EPOCH_S:
        file.note("no UnixStartTime line says when the log begins, so it is dated from 1970-01-01")
    percent = 100 * in_use / processors
    file.warn(CLIPPED_WARNING, line=0, count=int((percent > 100 + ROUNDING_PERCENT).sum()))
    offsets_s = _utc_offsets_s(file, header, times_s)
    times = ParsedTimes(times_s * MS_PER_S, offsets_s, valid=np.ones(len(times_s), np.bool_))
    records = make_records(0, times, LOAD_SAMPLE, np.clip(percent, 0, 100))
    yield RowBatch([file.default_host] * len(records), records)


def _detect_swf(file: TraceFile) -> bool:
    first_row = next((text for text in file.head if text.strip()[:1] not in ";#"), "")
    return _has_swf_header(file) or bool(_JOB_ROW.fullmatch(first_row))


GWF = TraceFormat(name="gwf", detection_order=500, detect=has_line(r"\W*JobID\W+SubmitTime\W+WaitTime"), read=_read)
SWF = TraceFormat(name="swf", detection_order=900, detect=_detect_swf, read=_read)
