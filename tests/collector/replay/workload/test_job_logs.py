"""Reading job logs, and moving them onto a trace's dates. The samples are invented."""

import gzip
import math

import pytest

from idlecast.collector.replay.workload.alignment import aligned, weeks_to_move
from idlecast.collector.replay.workload.job_log import JobLog, LoggedJob
from idlecast.collector.replay.workload.reading import read_job_log
from idlecast.collector.traces.options import ReadOptions
from idlecast.models.history import DAY, HOUR, WEEK, Clock
from idlecast.runtime.errors import InputError
from tests.support.shared import SHARED, needs_shared

NINE_S = 1_704_099_600  # 2024-01-01T09:00:00Z
CSV = "job,user,submit,run_s,limit_s,cores\na,ann,2024-01-01T10:00:00+01:00,50,300,\nb,bob,2024-01-01T09:01:00Z,0,,2\n"
SACCT = """\
JobID|JobName|User|Submit|Elapsed|Timelimit|State|NNodes|AllocCPUS
10|fit|ann|2024-01-01T09:00:00|1-02:03:04|2-00:00:00|COMPLETED|1|4
10.batch|batch||2024-01-01T09:00:09|1-02:03:04||COMPLETED|1|4
10.extern|extern||2024-01-01T09:00:09|1-02:03:05||COMPLETED|1|4
11_1|"a|b|bob|2024-01-01T09:00:00|00:00:00|UNLIMITED|COMPLETED|1|1
11_2|sweep|bob|2024-01-01T09:00:00|00:10:00|Partition_Limit|CANCELLED by 1000|1|1
11_2.0|python||2024-01-01T09:00:09|00:10:00||CANCELLED|1|1
11_[3-9%2]|sweep|bob|2024-01-01T09:00:00|00:00:00|30:00|CANCELLED by 1000|1|0
12|mpi|cy|2024-01-01T09:00:00|01:00:00|02:00:00|COMPLETED|2K|64
13|next|cy|2024-01-01T09:00:00|00:00:00|02:00:00|PENDING|2-4|0
14+0|het|cy|2024-01-01T09:00:00|01:00:00|02:00:00|COMPLETED|1|1
15|slow|cy|2024-01-01T09:00:00|00:05:00|30:00|RUNNING|1|1
JobID|JobName|User|Submit|Elapsed|Timelimit|State|NNodes|AllocCPUS
15|slow|cy|2024-01-01T09:00:00|00:30:21|30:00|TIMEOUT|1|1
"""
SWF = f"""\
; UnixStartTime: {NINE_S}
; MaxNodes: 8
; MaxProcs: 16
1  0 5 100  2 -1 -1 2 600 -1 1 7 1 -1 1 1 -1 -1
2 60 5 200 -1 -1 -1 1  -1 -1 0 8 1 -1 1 1 -1 -1
2 60 5 150  1 -1 -1 1  -1 -1 2 8 1 -1 1 1 -1 -1
3 70 5 100  4 -1 -1 4 600 -1 1 7 1 -1 1 1 -1 -1
4 80 5  -1  0 -1 -1 1 600 -1 5 7 1 -1 1 1 -1 -1
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "jobs").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_job_log(path, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    "content",
    [CSV, gzip.compress(CSV.encode()), CSV.encode("utf-16"), "My jobs\r\n\r\n" + CSV.upper().replace(",", " ; ")],
    ids=["plain", "gzip", "utf-16", "spreadsheet"],
)
def test_the_canonical_csv(read, content):
    jobs = [job._replace(id=job.id.lower(), user=job.user.lower()) for job in read(content).jobs]
    assert jobs == [LoggedJob("a", "ann", NINE_S, 50, 300), LoggedJob("b", "bob", NINE_S + 60, 0, math.inf, 2)]


@pytest.mark.parametrize("line_end", ["\n", "|\n"], ids=["parsable2", "parsable"])
def test_sacct_with_steps_arrays_and_jobs_that_cannot_be_used(read, line_end):
    log = read(SACCT.replace("\n", line_end))
    assert log.jobs == [
        LoggedJob("10", "ann", NINE_S, DAY + 2 * HOUR + 184, 2 * DAY, 4, True),
        LoggedJob("11_1", "bob", NINE_S, 0, math.inf, 1, True),
        LoggedJob("11_2", "bob", NINE_S, 600, math.inf, 1, True),
        LoggedJob("15", "cy", NINE_S, 1821, 1800, 1, True),
    ]
    assert log.left_out_lines() == [
        "1 job that never ran: 11_[3-9%2]",
        "1 job that ran on several nodes: 12",
        "1 job that had not ended: 13",
        "1 job that ran as part of a heterogeneous job: 14+0",
    ]
    assert read(SACCT, cores=2).left_out["took more than the 2 cores of a host"] == ["10"]


@pytest.mark.parametrize(
    "content",
    [
        f"UID|JobIDRaw|TimelimitRaw|ElapsedRaw|Submit|AllocTRES\n7|5|60|90|{NINE_S}|billing=9,cpu=2,node=1\n",
        f'"JobID"|"User"|"Submit"|"Elapsed"|"Timelimit"|"NCPUS"\n"5"|"7"|"{NINE_S}"|"01:30"|"1:00:00"|"2"\n',
        "JobID,User,Submit,Start,End,Timelimit,NCPUS\n"
        "5,7,2024-01-01T09:00:00Z,2024-01-01T10:00:00,2024-01-01T10:01:30,01:00:00,2\n",
    ],
)
def test_sacct_with_other_columns(read, content):
    assert read(content).jobs == [LoggedJob("5", "7", NINE_S, 90, HOUR, 2)]


def test_swf(read):
    log = read(SWF)
    assert log.jobs == [LoggedJob("1", "7", NINE_S, 100, 600, 2), LoggedJob("2", "8", NINE_S + 60, 200, math.inf)]
    assert log.left_out == {"ran on several nodes": ["3"], "never ran": ["4"]}
    assert [job.id for job in read(SWF, cores=4).jobs] == ["1", "2", "3"]


@needs_shared
def test_a_real_swf_log():
    log = read_job_log(SHARED / "samples/lpc-egee-head.swf.gz", ReadOptions())
    assert log.jobs[0] == LoggedJob("9933", "1", 1091615532 + 3585977, 16, 7200)
    assert len(log.jobs) + len(log.left_out["never ran"]) == 14865 - 9933 + 1


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CSV.replace(",50,", ",soon,"), "line 2: the run_s 'soon'"),
        (CSV.replace(",50,", ",-5,"), "line 2: the run_s '-5'"),
        (CSV.replace(",50,", ',"5,210",'), "line 2: the run_s '5,210' is not clear"),
        (CSV.replace(",,2", ",,0"), "line 3: the cores '0'"),
        (CSV.replace("01T09:01", "41T09:01"), "line 3: '2024-01-41"),
        (CSV.replace("b,bob", "a,bob"), "line 3: each job needs its own name"),
        (CSV + "c,cy\n", "line 4: it has 2 fields"),
        (CSV.replace("limit_s", "x"), "lacks limit_s"),
        ("", "a workload is a CSV of"),
        (SACCT.replace("1-02:03:04|2", "a while|2"), "line 2: the Elapsed 'a while'"),
        (SACCT + "16|cut|cy\n", "line 15: it has 3 fields"),
        ("JobID|JobName|State\n1|a|FAILED\n", "lacks User, Submit, Elapsed, Timelimit; make it with sacct"),
        ("\n".join(SACCT.splitlines()[0:9:8]), "no job that can be simulated; 1 job that ran on several nodes: 12"),
        (SWF + "5 90 5 x 1 -1 -1 1 600 -1 1 7 1 -1 1 1 -1 -1\n", "line 9: '5 90"),
        (SWF + "5 90 5 10 1\n", "line 9: '5 90"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_row_is_named_by_its_line(read, content, words):
    with pytest.raises(InputError) as raised:
        read(content)
    assert words in str(raised.value)


@pytest.mark.parametrize(
    ("log_weeks", "trace_weeks", "moved"),
    [
        ((1, 2), (0, 20), 0),
        ((-50, 50), (0, 20), 0),
        ((3, 3), (0, 20), 0),
        ((100.5, 102), (0, 20), -96),  # after the warm-up
        ((-99.5, -83), (0, 20), 102),  # after as much of it as lets the log end in time
        ((19.5, 60), (0, 20), -19),
        ((100.5, 101.2), (0, 0.3), -101),
    ],
)
def test_a_log_from_other_dates_moves_by_whole_weeks(log_weeks, trace_weeks, moved):
    assert weeks_to_move(*(round(weeks * WEEK) for weeks in (*log_weeks, *trace_weeks, 4))) == moved


def test_times_without_a_zone_keep_their_hour_on_the_hosts_clock_and_jobs_outside_are_named():
    summer_time = Clock.from_rows([0, 10 * WEEK], [HOUR, 2 * HOUR])
    jobs = [LoggedJob(name, "ann", 9 * HOUR + weeks * WEEK, 1, 1, 1, True) for name, weeks in {"b": 3, "a": 0}.items()]
    log, weeks = aligned(JobLog(jobs), summer_time, 20 * WEEK, 22 * WEEK, 0)
    assert (weeks, [(job.id, job.submit_s) for job in log.jobs]) == (20, [("a", 20 * WEEK + 7 * HOUR)])
    assert log.left_out_lines() == ["1 job that arrived outside the trace's dates: b"]
