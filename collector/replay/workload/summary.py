"""A workload's results in words and figures, the same in the terminal and in the report."""

from typing import Any

from idlecast.collector.replay.queue.verdict import NO_CURVE
from idlecast.collector.replay.workload.comparison import WorkloadResults
from idlecast.collector.replay.workload.simulation import WorkloadOutcome
from idlecast.runtime.durations import format_duration

HEADINGS = ("Mean turnaround", "Median", "95% within", "Wasted", "Evictions", "Work finished", "Never started")


def format_hours(hours: float) -> str:
    if 0 < hours < 1:
        return format_duration(hours * 3600)
    return f"{hours:,.1f} h" if 0 < hours < 100 else f"{hours:,.0f} h"


def _share(share: float) -> str:
    """Never rounds up to the whole."""
    return f"{min(share, 0.999):.1%}" if share < 1 else "100%"


def table_cells(outcome: WorkloadOutcome) -> list[str]:
    """Under `HEADINGS`."""
    hours = (outcome.mean_turnaround_h, outcome.median_turnaround_h, outcome.p95_turnaround_h, outcome.wasted_h)
    counts = (f"{outcome.evictions:,}", _share(outcome.finished_share), f"{outcome.never_started:,}")
    return [*map(format_hours, hours), *counts]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _in_words(outcome: WorkloadOutcome) -> str:
    return (
        f"a mean turnaround of {outcome.mean_turnaround_h:,.1f} hours, with {outcome.wasted_h:,.0f} CPU hours wasted "
        f"and {_share(outcome.finished_share)} of the work finished"
    )


def workload_verdict(results: WorkloadResults) -> str:
    if results.model is None:
        return NO_CURVE
    alone = results.by_policy.get("reactive+suspend")
    suspended = f" and suspended for up to {format_duration(results.options.suspend_s)}" if alone else ""
    verdict = (
        f"Placed by the forecasts of {results.model}{suspended}, the jobs would have had "
        f"{_in_words(results.by_policy[results.model])}. "
        f"Starting them on any host that has been idle for 15 minutes gives {_in_words(results.by_policy['reactive'])}."
    )
    if alone:
        verdict += (
            f" Suspension alone makes that {alone.mean_turnaround_h:,.1f} hours, and {alone.wasted_h:,.0f} wasted."
        )
    return verdict


def size_sentence(results: WorkloadResults) -> str:
    jobs, hosts = _counted(len(results.log.jobs), "job"), _counted(results.hosts, "host")
    return f"{jobs} on {hosts} of {_counted(results.host_cores, 'core')}."


def workload_notes(results: WorkloadResults) -> list[str]:
    """What was assumed, and what was left out."""
    notes = []
    if weeks := results.moved_weeks:
        direction = "later" if weeks > 0 else "earlier"
        notes.append(f"the jobs were moved {_counted(abs(weeks), 'week')} {direction}, onto the trace's dates")
    if results.options.host_cores is None and results.host_cores > 1:
        notes.append(f"each host is given {results.host_cores} cores, as the widest job took; --cores gives their own")
    return notes + [f"left out {line}" for line in results.log.left_out_lines()]


def workload_json(results: WorkloadResults) -> dict[str, Any]:
    return {
        "workload": {policy: outcome._asdict() for policy, outcome in results.by_policy.items()},
        "workload_jobs": {
            "simulated": len(results.log.jobs),
            "left_out": dict(results.log.left_out),
            "moved_weeks": results.moved_weeks,
            "host_cores": results.host_cores,
        },
    }
