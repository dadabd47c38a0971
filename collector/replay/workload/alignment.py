"""Puts a log's jobs on the dates of a trace. They move by whole weeks, so each keeps its weekday and its hour."""

import numpy as np

from idlecast.collector.replay.workload.job_log import JobLog
from idlecast.collector.traces.zones import offsets_of_local_times
from idlecast.models.history import WEEK, Clock, ceil_div

OUTSIDE_THE_TRACE = "arrived outside the trace's dates"


def weeks_to_move(first_s: int, last_s: int, trace_start_s: int, trace_end_s: int, warm_up_s: int) -> int:
    """0 if the two share half of the shorter one. Else the log begins after the warm-up, as far as there is room."""
    shared_s = min(last_s, trace_end_s) - max(first_s, trace_start_s)
    if 2 * shared_s >= min(last_s - first_s, trace_end_s - trace_start_s):
        return 0
    earliest = ceil_div(trace_start_s - first_s, WEEK)
    if first_s + earliest * WEEK >= trace_end_s:  # a trace of under a week, which may still meet the log's later days
        return earliest - 1
    after_warm_up = ceil_div(trace_start_s + warm_up_s - first_s, WEEK)
    latest_that_fits = (trace_end_s - WEEK - last_s) // WEEK  # with a week for the last jobs to finish
    return max(earliest, min(after_warm_up, latest_that_fits))


def aligned(log: JobLog, clock: Clock, trace_start_s: int, trace_end_s: int, warm_up_s: int) -> tuple[JobLog, int]:
    """The log in order of submission, and the weeks by which it moved. Times without a zone are read on `clock`."""
    logged_s = np.array([job.submit_s for job in log.jobs])
    is_local = np.array([job.is_local_time for job in log.jobs])

    def moved_s(weeks: int) -> list[int]:
        times_s = logged_s + weeks * WEEK
        in_utc_s: list[int] = (times_s - is_local * offsets_of_local_times(clock, times_s).earlier_s).tolist()
        return in_utc_s

    weeks = weeks_to_move(min(moved_s(0)), max(moved_s(0)), trace_start_s, trace_end_s, warm_up_s)
    result = JobLog()
    result.left_out.update(log.left_out)
    for job, submit_s in zip(log.jobs, moved_s(weeks), strict=True):
        if trace_start_s <= submit_s < trace_end_s:
            result.jobs.append(job._replace(submit_s=submit_s, is_local_time=False))
        else:
            result.left_out[OUTSIDE_THE_TRACE].append(job.id)
    result.jobs.sort(key=lambda job: job.submit_s)
    return result, weeks
