"""What `replay --queue` finds on traces, and what it adds to replay's time: `python -m benchmarks.queue TRACE...`."""

import json
import sys
import time
from pathlib import Path

from tests.support.processes import run


def _replay(trace, *flags):
    began_s = time.monotonic()
    answer = json.loads(run("replay", trace, "--json", *flags, timeout_s=3600).stdout)
    return answer, time.monotonic() - began_s


def main(traces):
    print("| Trace | `reactive` finished, h | Wasted, h | `nights` | `auto` | Replay, s | With `--queue`, s |")
    print("|---" * 7 + "|")
    for trace in traces:
        _, plain_s = _replay(trace)
        answer, with_queue_s = _replay(trace, "--queue", "1h,4h,8h")
        hours = {name: (row["finished_cpu_hours"], row["wasted_cpu_hours"]) for name, row in answer["queue"].items()}
        finished, wasted = hours.pop("reactive")
        ratios = " | ".join(f"{ours / finished:.3f}, {lost / wasted:.3f}" for ours, lost in hours.values())
        name = Path(trace).name.partition(".")[0]
        print(
            f"| {name} | {finished:,.0f} | {wasted:,.0f} | {ratios} | {plain_s:.1f} | {with_queue_s:.1f} |", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
