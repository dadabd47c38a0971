"""Reads a job log: the canonical CSV here, and the other formats through their own modules."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from pathlib import Path

from idlecast.collector.replay.workload import sacct
from idlecast.collector.replay.workload.cells import NO_LIMIT, JobRow, column_key, time_column
from idlecast.collector.replay.workload.job_log import JobLog, LoggedJob
from idlecast.collector.replay.workload.swf import read_swf
from idlecast.collector.traces.canonical import unescape_host
from idlecast.collector.traces.formats.job_logs import GWF, SWF
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.tables.table import Table, count_filled
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.trace_file import TraceFile, WarningCounts

_CSV_COLUMNS = ("job", "user", "submit", "run_s", "limit_s")


def _table_rows(file: TraceFile, table: Table) -> Iterator[JobRow]:
    keys = [column_key(name) for name in table.header]
    for batch in table.batches():
        for index, line in enumerate(batch.lines.tolist()):
            cells = [cell.strip() for cell in batch.row(index)]
            if not count_filled(cells) or [column_key(cell) for cell in cells[:2]] == keys[:2]:
                continue
            if count_filled(cells[len(keys) :]) or count_filled(keys[len(cells) :]):
                raise file.error(f"it has {len(cells)} fields, and the header has {len(keys)}; fix or remove it", line)
            yield JobRow(file, line, dict(zip(keys, cells, strict=False)))


def _read_csv(file: TraceFile, keys: Collection[str], table_rows: Iterable[JobRow]) -> JobLog:
    missing = [name for name in _CSV_COLUMNS if column_key(name) not in keys]
    if missing:
        raise file.error(
            f"its header lacks {', '.join(missing)}; a workload is a CSV of {','.join(_CSV_COLUMNS)}, an SWF log, "
            f"or the output of {sacct.COMMAND}"
        )
    rows = list(table_rows)
    jobs: dict[str, LoggedJob] = {}
    for row, (submit_s, is_local) in zip(rows, time_column(rows, "submit"), strict=True):
        job_id = unescape_host(row.cells["job"])
        if not job_id or job_id in jobs:
            raise file.error(f"each job needs its own name, and {quoted(job_id)} is empty or taken", row.line)
        run_s = row.whole_number("run_s")
        limit_s = math.inf if row.cells["limits"].lower() in NO_LIMIT else row.whole_number("limit_s") or math.inf
        cores = row.whole_number("cores", least=1) if row.cells.get("cores") else 1
        jobs[job_id] = LoggedJob(job_id, row.cells["user"], submit_s, run_s, limit_s, cores, is_local)
    return JobLog(list(jobs.values()))


def _read(file: TraceFile) -> JobLog:
    for line, text in enumerate(file.head, 1):
        keys = [column_key(name) for name in text.split("|")]
        if len(keys) > 1 and '"' not in text and sacct.is_sacct(keys):
            return sacct.read_sacct(file, keys, sacct.piped_rows(file, line))
    if SWF.detect(file) or GWF.detect(file):
        return read_swf(file)
    table = Table(file)
    keys = [column_key(name) for name in table.header]
    read = sacct.read_sacct if sacct.is_sacct(keys) else _read_csv
    return read(file, keys, _table_rows(file, table))


def read_job_log(path: Path, options: ReadOptions) -> JobLog:
    """Of `options` it follows the encoding, the order of dates and the cores. A bad row raises `InputError`."""
    warnings = WarningCounts()
    with closing(TraceFile(path, options, warnings)) as file:
        log = _read(file)
        warnings.report(options.notify)
        if options.cores:
            too_wide = [job.id for job in log.jobs if job.cores > options.cores]
            log.jobs = [job for job in log.jobs if job.cores <= options.cores]
            if too_wide:
                log.left_out[f"took more than the {options.cores:g} cores of a host"] = too_wide
        if not log.jobs:
            raise file.error("; ".join(["it has no job that can be simulated", *log.left_out_lines()]))
    return log
