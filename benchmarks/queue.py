"""What `replay --queue` finds on traces: `python -m benchmarks.queue TRACE...`."""

import json
import sys
from pathlib import Path

import numpy as np

from idlecast.collector.replay.one_host import WARM_UP_S
from idlecast.collector.replay.queue.openings import host_openings
from idlecast.collector.replay.queue.simulation import DEFAULT_LENGTHS_S, QueueOptions, QueueSimulation
from idlecast.collector.replay.scoring import ScoringWindow
from idlecast.collector.traces.reading import read_hosts
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import HOUR, ceil_div
from idlecast.models.promises import remaining_idle
from tests.support.processes import run


def _oracle(trace):
    """The hours finished and wasted by a model that knows the future, under the same rules as any other."""
    simulation = QueueSimulation(QueueOptions())
    window = ScoringWindow(WARM_UP_S["state"])
    for host in read_hosts([Path(trace)]):
        origins_s = np.arange(ceil_div(host.history.born_s, HOUR) * HOUR, host.history.end_s, HOUR)
        remaining_s, _ = remaining_idle(host.history, origins_s)
        survival = (remaining_s[:, None] >= SURVIVAL_HORIZONS_S).astype(np.float64)
        forecasts = {"oracle": {"survival": survival}}
        simulation.add_host(host_openings(host.history, origins_s, window, forecasts, DEFAULT_LENGTHS_S))
    outcome = simulation.run().by_policy["oracle"]
    simulation.close()
    return outcome.finished_cpu_hours, outcome.wasted_cpu_hours


def main(traces):
    print("| Trace | `reactive` finished, h | Wasted, h | `nights` | `auto` | Oracle |")
    print("|---" * 6 + "|")
    for trace in traces:
        answer = json.loads(run("replay", trace, "--json", "--queue", "1h,4h,8h", timeout_s=3600).stdout)
        hours = {name: (row["finished_cpu_hours"], row["wasted_cpu_hours"]) for name, row in answer["queue"].items()}
        hours["oracle"] = _oracle(trace)
        finished, wasted = hours.pop("reactive")
        ratios = " | ".join(f"{ours / finished:.3f}, {lost / wasted:.3f}" for ours, lost in hours.values())
        name = Path(trace).name.partition(".")[0]
        print(f"| {name} | {finished:,.0f} | {wasted:,.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
