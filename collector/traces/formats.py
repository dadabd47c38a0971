"""Tells a file's format from its content, and names each format's reader."""

import re
from collections.abc import Callable, Iterator

from idlecast.collector.traces import boinc, boots, delimited, dinda, fta, job_logs, prometheus, sysstat
from idlecast.collector.traces.rows import Rows, TraceFile

READERS: dict[str, Callable[[TraceFile], Iterator[Rows]]] = {
    "csv": delimited.read_delimited,
    "fta": fta.read_fta,
    "boinc": boinc.read_boinc,
    "swf": job_logs.read_job_log,
    "gwf": job_logs.read_job_log,
    "dinda": dinda.read_dinda,
    "sar": sysstat.read_sar,
    "sadf": sysstat.read_sadf,
    "prometheus": prometheus.read_prometheus,
    "last": boots.read_last,
    "journalctl": boots.read_journalctl,
}
# A line that only this format has.
_MARKS = {
    name: re.compile(pattern, re.IGNORECASE)
    for name, pattern in {
        "fta": r".*node_id.*event_type.*event_start_time",
        "boinc": r"\s*[\d.,]+\s+(power_on|power_off|proc_start|proc_stop)\s*$",
        "sadf": r"\W*hostname\W+interval\W+timestamp\b",
        "sar": sysstat.BANNER.pattern + r"|\s*\d\d:\d\d:\d\d.*\sCPU\s+%us",
        "last": boots.LAST_BOOT.pattern + r"|\S+\s+(pts/|tty)\S+\s.*\d\d:\d\d|wtmp\S* begins",
        "journalctl": boots.JOURNAL_BOOT.pattern,
        "gwf": r"\W*JobID\W+SubmitTime\W+WaitTime",
        "swf": r"\s*;\s*(MaxProcs|MaxJobs|UnixStartTime)\s*:",
    }.items()
}
_JOB_ROW = re.compile(r"\s*\d{1,8}(\s+-?[\d.]+){10}((\s+\S+){7}|(\s+\S+){18})\s*")


def detect_format(file: TraceFile) -> str:
    start = next((block.lstrip() for block in file.blocks() if block.strip()), "")
    if not start:
        raise file.error("the file is empty; give one that holds a trace")
    if start.startswith("{"):
        return "prometheus"
    if file.options.columns:
        return "csv"
    for name, mark in _MARKS.items():
        if any(mark.match(text[:400]) for text in file.head):
            return name
    first_row = next((text for text in file.head if text.strip()[:1] not in ";#"), "")
    if _JOB_ROW.fullmatch(first_row):
        return "swf"
    return "dinda" if dinda.is_dinda(file.head) else "csv"
