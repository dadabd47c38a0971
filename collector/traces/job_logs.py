"""Reads job logs in the Standard and the Grid Workload Format as the share of processors in use."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from idlecast.collector.traces.host import MAX_SPAN_S, SPAN_LIMIT
from idlecast.collector.traces.loads import number
from idlecast.collector.traces.rows import SAMPLE, Rows, TraceFile, make_rows
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import INSTANT, LAST_MS, SMALLEST_EPOCH_S, Times
from idlecast.collector.traces.zones import find_zone, zone_clock
from idlecast.models.history import DAY, SLOT_S, Floats, Ints
from idlecast.runtime.errors import InputError

_FACT = re.compile(r'[\s"]*[;#]\s*(\w+)\s*:\s*([^\s",;]+)')


def _cells(text: str) -> list[str]:
    """The formats use spaces or tabs, and a spreadsheet saves them with semicolons or commas."""
    text = text.replace('"', "")
    return text.split(next((mark for mark in "\t;," if text.count(mark) >= 10), None), 8) or [""]


def _jobs(file: TraceFile, facts: dict[str, str]) -> Iterator[tuple[int, float, float, float]]:
    """The line, start, end and processors of each job that ran. The header's facts go into `facts`."""
    begun, zero_s = False, 0.0
    for line, text in enumerate(file.lines(), 1):
        if text.lstrip(' \t"')[:1] in ";#":
            if fact := _FACT.match(text):
                facts.setdefault(fact[1].lower(), fact[2])
                zero_s = number(facts.get("unixstarttime", "0"))
            continue
        cells = _cells(text)
        try:
            submit_s, wait_s, run_s, processors = map(float, cells[1:5])
        except ValueError:
            submit_s, wait_s, run_s, processors = map(number, (cells + ["absent"] * 4)[1:5])
        if processors < 0 and len(cells) > 7:
            processors = number(cells[7])  # as requested, where the log lacks what was given
        start_s = submit_s + max(wait_s, 0) + (zero_s if submit_s < zero_s else 0)  # GWF may count from 1970
        if not math.isfinite(start_s + run_s + processors) or processors > 1e9 or start_s + run_s >= LAST_MS / 1000:
            if begun or cells[0].strip().isdecimal():
                raise file.error(f"{quoted(text)} is not a job's number, submit, wait, run and processors", line)
            file.omit("title lines skipped", line)
        elif min(run_s, processors) <= 0 or min(submit_s, start_s) < 0:
            file.omit("jobs that never ran skipped", line)
        else:
            begun = True
            yield line, start_s, start_s + run_s, processors


def _processors_in_use(file: TraceFile, facts: dict[str, str]) -> tuple[Ints, Floats]:
    """The end of each five minutes, and the mean over them."""
    # A step in the number in use counts wholly in later slots, and in its own for the part that follows it.
    steps: dict[int, float] = defaultdict(float)
    first_s, last_s = math.inf, 0.0
    for line, start_s, end_s, processors in _jobs(file, facts):
        first_s, last_s = min(first_s, start_s), max(last_s, end_s)
        if last_s - first_s > MAX_SPAN_S:
            raise file.error(f"with this job the log spans over {SPAN_LIMIT}; mend its times", line)
        for at_s, step in ((start_s, processors), (end_s, -processors)):
            slot, before = divmod(at_s / SLOT_S, 1)
            steps[int(slot)] += step * (1 - before)
            steps[int(slot) + 1] += step * before
    if not steps:
        raise file.error("it holds no job that ran; check --format")
    slots = np.array(list(steps))
    in_use = np.cumsum(np.bincount(slots - slots.min(), list(steps.values())))
    ends_s = np.arange(slots.min() + 1, math.ceil(last_s / SLOT_S) + 1) * SLOT_S
    return ends_s, in_use[: len(ends_s)].astype(np.float64)


def _offsets(file: TraceFile, facts: dict[str, str], times_s: Ints) -> Ints:
    if "timezonestring" in facts:
        try:
            return zone_clock(find_zone(facts["timezonestring"]), times_s).offset_at(times_s)
        except InputError:
            file.note(f"its time zone {quoted(facts['timezonestring'])} is unknown; give --timezone")
    offset_s = number(facts.get("timezone", ""))
    return np.full(len(times_s), int(offset_s) if abs(offset_s) < DAY else INSTANT)


def read_job_log(file: TraceFile) -> Iterator[Rows]:
    facts: dict[str, str] = {}
    times_s, in_use = _processors_in_use(file, facts)
    stated = (number(facts.get(name, "")) for name in ("maxprocs", "maxnodes"))
    processors = file.options.cores or next((count for count in stated if 0 < count < math.inf), None)
    if processors is None:
        raise file.error(
            f"no MaxProcs line gives the machine's size; give --cores (at most {in_use.max():.0f} were busy)"
        )
    if times_s[0] < SMALLEST_EPOCH_S:
        file.note("no UnixStartTime line says when the log begins, so it is dated from 1970-01-01")
    percent = 100 * in_use / processors
    file.omit("loads cut to 0 to 100%", 0, int((percent > 100.1).sum()))
    times = Times(times_s * 1000, _offsets(file, facts, times_s), np.ones(len(times_s), np.bool_))
    yield make_rows([file.default_host] * len(times_s), 0, times, SAMPLE, np.clip(percent, 0, 100))
