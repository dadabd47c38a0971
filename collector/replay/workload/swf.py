"""The jobs of a log in the Standard Workload Format. It has -1 for whatever it does not know."""

import math

from idlecast.collector.replay.workload.cells import MAX_NUMBER
from idlecast.collector.replay.workload.job_log import MULTI_NODE, NEVER_RAN, JobLog, LoggedJob
from idlecast.collector.traces.formats.job_logs import job_rows
from idlecast.collector.traces.loads import parse_number
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.trace_file import TraceFile

_SUBMIT, _RUN, _PROCESSORS, _REQUESTED_PROCESSORS, _LIMIT, _STATUS, _USER = 1, 3, 4, 7, 8, 10, 11
_PARTIAL_RUNS = (2, 3, 4)  # the statuses of further rows for a job that was swapped out


def _node_processors(header: dict[str, str]) -> float:
    processors, nodes = (parse_number(header.get(name, "")) for name in ("maxprocs", "maxnodes"))
    return processors / nodes if 0 < nodes <= processors < math.inf else 1


def read_swf(file: TraceFile) -> JobLog:
    """The format counts only processors, so a job that took more than a node has is taken for a multi-node one."""
    log = JobLog()
    header: dict[str, str] = {}
    ids: set[str] = set()
    for line, text, cells in job_rows(file, header, _USER + 1):
        job_id = cells[0].strip()
        numbers = [parse_number(cell) for cell in cells[: _STATUS + 1]]
        if len(cells) <= _USER or not all(abs(number) < MAX_NUMBER for number in numbers):
            if ids or job_id.isdecimal():
                raise file.error(f"{quoted(text)} is not a job, which has 18 numbers", line)
            file.warn("title lines skipped", line)
            continue
        if numbers[_STATUS] in _PARTIAL_RUNS:
            continue
        if job_id in ids:
            raise file.error(f"the job {quoted(job_id)} is there twice; give each its own number", line)
        ids.add(job_id)
        cores = numbers[_PROCESSORS] if numbers[_PROCESSORS] >= 0 else numbers[_REQUESTED_PROCESSORS]
        if numbers[_RUN] <= 0 or cores <= 0 or numbers[_SUBMIT] < 0:
            log.left_out[NEVER_RAN].append(job_id)
        elif cores > (file.options.cores or _node_processors(header)):
            log.left_out[MULTI_NODE].append(job_id)
        else:
            limit_s = numbers[_LIMIT] if numbers[_LIMIT] > 0 else math.inf
            user = cells[_USER].strip()
            log.jobs.append(
                LoggedJob(job_id, user, round(numbers[_SUBMIT]), round(numbers[_RUN]), limit_s, math.ceil(cores))
            )
    start_s = parse_number(header.get("unixstarttime", ""))
    if not 0 <= start_s < MAX_NUMBER:
        file.note("no UnixStartTime line says when the log begins, so its hours and weekdays may be wrong")
        start_s = 0
    # The Grid Workload Format may count from 1970, whatever its header says.
    log.jobs = [job._replace(submit_s=job.submit_s + int(start_s) * (job.submit_s < start_s)) for job in log.jobs]
    return log
