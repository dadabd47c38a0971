"""Reads job logs in the Standard and the Grid Workload Format as the share of processors in use."""

import math
import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from idlecast.collector.traces.host import MAX_SPAN_S, SPAN_LIMIT
from idlecast.collector.traces.loads import number
from idlecast.collector.traces.rows import BATCH_ROWS, SAMPLE, Rows, TraceFile, make_rows
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import INSTANT, LAST_MS, SMALLEST_EPOCH_S, Times
from idlecast.collector.traces.zones import find_zone, zone_clock
from idlecast.models.history import DAY, SLOT_S, Floats, Ints
from idlecast.runtime.errors import InputError

_FACT = re.compile(r'[\s"]*[;#]\s*(\w+)\s*:\s*([^\s",;]+)')


def _cells(text: str) -> list[str]:
    """The formats use spaces or tabs, and a spreadsheet saves them with semicolons or commas."""
    for mark in "\t;,":
        if mark in text and text.count(mark) >= 10:
            return text.replace('"', "").split(mark, 8)
    return text.split(None, 8)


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
        # GWF may count from 1970, whatever its header says.
        start_s = submit_s + (0 if wait_s < 0 else wait_s) + (zero_s if submit_s < zero_s else 0)
        if not (start_s + run_s < LAST_MS / 1000 and processors < 1e9):
            if begun or cells[0].strip().isdecimal():
                raise file.error(f"{quoted(text)} is not a job's number, submit, wait, run and processors", line)
            file.omit("title lines skipped", line)
        elif run_s <= 0 or processors <= 0 or submit_s < 0 or start_s < 0:
            file.omit("jobs that never ran skipped", line)
        else:
            begun = True
            yield line, start_s, start_s + run_s, processors


def _processors_in_use(file: TraceFile, facts: dict[str, str]) -> tuple[Ints, Floats]:
    """The end of each five minutes, and the mean over them."""
    figures, steps = chain.from_iterable(_jobs(file, facts)), np.zeros(0)
    first_s, last_s = math.inf, 0.0
    while len(batch := np.fromiter(islice(figures, 4 * BATCH_ROWS), np.float64)):
        lines, starts_s, ends_s, processors = batch.reshape(-1, 4).T
        firsts_s = np.minimum.accumulate(np.minimum(starts_s, first_s))
        lasts_s = np.maximum.accumulate(np.maximum(ends_s, last_s))
        for line in lines[lasts_s - firsts_s > MAX_SPAN_S][:1]:
            raise file.error(f"with this job the log spans over {SPAN_LIMIT}; mend its times", int(line))
        first, last = int(firsts_s[-1] // SLOT_S), int(lasts_s[-1] // SLOT_S)
        earlier = int(first_s // SLOT_S) - first if len(steps) else 0
        steps = np.pad(steps, (earlier, last + 2 - first - earlier - len(steps)))
        first_s, last_s = firsts_s[-1], lasts_s[-1]
        # A step in the number in use counts wholly in later slots, and in its own for the part that follows it.
        for times_s, step in ((starts_s, processors), (ends_s, -processors)):
            slots, before = (times_s // SLOT_S).astype(np.int64) - first, times_s % SLOT_S / SLOT_S
            np.add.at(steps, slots, step * (1 - before))
            np.add.at(steps, slots + 1, step * before)
    if not len(steps):
        raise file.error("it holds no job that ran; check --format")
    slot_ends_s = np.arange(first + 1, max(math.ceil(last_s / SLOT_S), first + 1) + 1) * SLOT_S
    return slot_ends_s, np.cumsum(steps)[: len(slot_ends_s)]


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
