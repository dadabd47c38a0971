"""The CSV that `replay --schedule` writes."""

from collections.abc import Iterator

import numpy as np

from idlecast.collector.replay.workload.comparison import WorkloadResults
from idlecast.collector.replay.workload.host_updates import FleetUpdates
from idlecast.collector.traces.canonical import escape_host, iso_times

_ROWS_AT_A_TIME = 4096


def schedule_csv(results: WorkloadResults, fleet: FleetUpdates) -> Iterator[bytes]:
    """In order of start, with the times on each host's clock."""
    yield b"job,host,start,end,outcome\n"
    hosts = fleet.hosts
    for first in range(0, len(results.schedule), _ROWS_AT_A_TIME):
        stretches = results.schedule[first : first + _ROWS_AT_A_TIME]
        times_s = np.array([(stretch.start_s, stretch.end_s) for stretch in stretches], np.int64)
        clocks = [fleet.clocks[hosts[stretch.host]] for stretch in stretches]
        offsets_s = np.array([clock.offset_at(pair_s) for clock, pair_s in zip(clocks, times_s, strict=True)])
        starts, ends = (iso_times(times_s[:, column], offsets_s[:, column]) for column in (0, 1))
        for stretch, start, end in zip(stretches, starts, ends, strict=True):
            names = f"{escape_host(results.log.jobs[stretch.job].id)},{escape_host(hosts[stretch.host])}"
            yield b"%b,%b,%b,%b\n" % (names.encode(), start, end, stretch.outcome.encode())
