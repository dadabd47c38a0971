"""The output of `sacct --parsable2`, with its columns in any order."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from idlecast.collector.replay.workload.cells import NO_LIMIT, JobRow, column_key, time_column
from idlecast.collector.replay.workload.job_log import MULTI_NODE, NEVER_RAN, JobLog, LoggedJob
from idlecast.collector.traces.trace_file import TraceFile
from idlecast.models.history import DAY, HOUR, MINUTE

COMMAND = "sacct --allusers --parsable2 --format=JobID,User,Submit,Elapsed,Timelimit,State,NNodes,AllocCPUS"
# For each thing that is needed, the columns that give it, the preferred one first.
_ID = ("jobid", "jobidraw")
_USER = ("user", "uid")
_NODES = ("nnodes", "allocnodes", "reqnodes")
_CORES = ("alloccpus", "ncpus", "reqcpus")
_ELAPSED = ("elapsed", "elapsedraw")
_RESOURCES = ("alloctres", "reqtres")
_REQUIRED = {
    "JobID": _ID,
    "User": _USER,
    "Submit": ("submit",),
    "Elapsed": _ELAPSED,
    "Timelimit": ("timelimit", "timelimitraw"),
}
_FREE_TEXT = ("jobname", "submitline", "comment", "constraints", "workdir")
_NOT_ENDED = ("PENDING", "RUNNING", "SUSPENDED", "REQUEUED", "RESIZING", "CONFIGURING")
_NO_TIME = ("None", "Unknown")
_DURATION = re.compile(r"(?:(?:(\d{1,5})-)?(\d{1,5}):)?([0-5]?\d):([0-5]\d)(?:\.\d+)?")
_THOUSANDS = re.compile(r"(\d{1,4}(?:\.\d+)?)K")


def is_sacct(keys: Collection[str]) -> bool:
    return any(key in keys for key in _ID) and "runs" not in keys


def piped_rows(file: TraceFile, header_line: int) -> Iterator[JobRow]:
    """sacct quotes nothing, so a job's name may hold a quote or the delimiter itself."""
    keys = [column_key(name) for name in file.head[header_line - 1].split("|")]
    free_text = next((keys.index(key) for key in _FREE_TEXT if key in keys), None)
    for line, text in enumerate(file.lines(), 1):
        if line <= header_line or not text.strip("| \t"):
            continue
        cells = text.split("|")
        if len(cells) > len(keys) and free_text is not None:
            del cells[free_text : free_text + len(cells) - len(keys)]
        if len(cells) != len(keys):
            raise file.error(f"it has {len(cells)} fields, and the header has {len(keys)}; fix or remove it", line)
        yield JobRow(file, line, dict(zip(keys, map(str.strip, cells), strict=True)))


def _cell(row: JobRow, keys: Iterable[str]) -> str:
    return next((row.cells[key] for key in keys if row.cells.get(key)), "")


def _duration_s(row: JobRow, column: str, raw_unit_s: int) -> int:
    """From `Elapsed` or else `ElapsedRaw`, and likewise for the limit."""
    if column_key(column) not in row.cells:
        return row.whole_number(f"{column}Raw") * raw_unit_s
    parts = _DURATION.fullmatch(row.cells[column_key(column)])
    if not parts:
        raise row.error(column, "a duration like 1-04:30:00")
    return sum(int(part or 0) * unit_s for part, unit_s in zip(parts.groups(), (DAY, HOUR, MINUTE, 1), strict=True))


def _has_elapsed(keys: Collection[str]) -> bool:
    return any(key in keys for key in _ELAPSED)


def _runs_s(rows: Sequence[JobRow], keys: Collection[str]) -> list[int]:
    """`Elapsed` is better than the difference of two times: it leaves out suspensions and changes of the clock."""
    if _has_elapsed(keys):
        return [_duration_s(row, "Elapsed", 1) for row in rows]
    times = zip(time_column(rows, "start"), time_column(rows, "end"), strict=True)
    return [max(end_s - start_s, 0) for (start_s, _), (end_s, _) in times]


def _limit_s(row: JobRow) -> float:
    if _cell(row, _REQUIRED["Timelimit"]).lower() in NO_LIMIT:
        return math.inf
    return _duration_s(row, "Timelimit", MINUTE) or math.inf


def _count(row: JobRow, keys: Iterable[str], resource: str) -> int:
    """Of nodes or CPUs: from their own column, or from a list like cpu=4,mem=8G,node=1; else 1."""
    for key in keys:
        if thousands := _THOUSANDS.fullmatch(row.cells.get(key, "")):
            return round(float(thousands[1]) * 1024)
        if row.cells.get(key) and (count := row.whole_number(key)):
            return count
    listed = re.search(rf"(?:^|,){resource}=([1-9]\d{{0,8}})", _cell(row, _RESOURCES))
    return int(listed[1]) if listed else 1


def _why_unusable(row: JobRow) -> str | None:
    state = row.cells.get("state", "").upper()
    if state.startswith(_NOT_ENDED) or row.cells.get("end") == "Unknown":
        return "had not ended"
    # A job that was cancelled while it ran stays, as it took its host's time. Some take under a second.
    has_run = _duration_s(row, "Elapsed", 1) > 0 if _has_elapsed(row.cells) else row.cells["start"] not in _NO_TIME
    if not has_run and not state.startswith(("COMPLETED", "FAILED")):
        return NEVER_RAN
    if "+" in _cell(row, _ID):
        return "ran as part of a heterogeneous job"
    return MULTI_NODE if _count(row, _NODES, "node") > 1 else None


def read_sacct(file: TraceFile, keys: Collection[str], rows: Iterable[JobRow]) -> JobLog:
    missing = [name for name, columns in _REQUIRED.items() if not any(key in keys for key in columns)]
    if "Elapsed" in missing and "start" in keys and "end" in keys:
        missing.remove("Elapsed")
    if missing:
        raise file.error(f"it lacks {', '.join(missing)}; make it with {COMMAND}")
    if not any(key in keys for key in (*_NODES, *_RESOURCES)):
        file.note("it has no NNodes, so every job is taken to have run on one node")
    by_id: dict[str, JobRow] = {}
    for row in rows:
        job_id = _cell(row, _ID)
        if not job_id:
            raise file.error("the JobID is empty; fill it in, or remove the row", row.line)
        if "." in job_id or column_key(job_id) in _ID:  # a step of a job, or the header of a further export
            continue
        if job_id in by_id:
            file.warn("repeated jobs, of which the last row counts", row.line)
        by_id[job_id] = row

    log = JobLog()
    usable = {}
    for job_id, row in by_id.items():
        if reason := _why_unusable(row):
            log.left_out[reason].append(job_id)
        else:
            usable[job_id] = row
    submits = time_column(list(usable.values()), "submit")
    runs_s = _runs_s(list(usable.values()), keys)
    for (job_id, row), (submit_s, is_local), run_s in zip(usable.items(), submits, runs_s, strict=True):
        cores = _count(row, _CORES, "cpu")
        log.jobs.append(LoggedJob(job_id, _cell(row, _USER), submit_s, run_s, _limit_s(row), cores, is_local))
    return log
