"""A small synthetic fleet, and work that misbehaves on purpose in a worker."""

import os
import signal
from pathlib import Path

from idlecast.collector.replay.one_host import replay_hosts
from idlecast.collector.replay.synthetic import HABITS, synthetic_history
from idlecast.collector.traces.canonical import escape_host, iso_times
from idlecast.collector.traces.host import HostTrace
from idlecast.models.history import DAY, STATE_NAMES

START_S = 1_704_067_200


def fleet(count, days=42):
    kinds = list(HABITS)
    return [
        HostTrace(f"h{n}", "state", synthetic_history(kinds[n % 4], n, START_S, START_S + days * DAY, 3600))
        for n in range(count)
    ]


def write_trace(path, traces):
    lines = ["host,time,state"]
    for trace in traces:
        history, host = trace.history, escape_host(trace.host)
        times = iso_times(history.times_s, history.clock.offset_at(history.times_s))
        lines += [
            f"{host},{time.decode()},{STATE_NAMES[code]}" for time, code in zip(times, history.states, strict=True)
        ]
        lines.append(f"{host},{history.end_s},unknown")
    path.write_text("\n".join(lines) + "\n")
    return path


def killing(options, victim, once_marker, traces):
    """Kills its own process at the victim: every time, or with a marker only the first time."""
    if any(trace.host == victim for trace in traces) and not (once_marker and Path(once_marker).exists()):
        if once_marker:
            Path(once_marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return replay_hosts(options, traces)
