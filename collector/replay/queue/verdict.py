"""The queue's result in a sentence."""

from idlecast.collector.replay.queue.simulation import QueueResults
from idlecast.runtime.durations import format_duration

NO_CURVE = "These models give no survival curve, so they cannot place jobs. Add --model auto."
LEAVES_OUT = (
    "This leaves out how long jobs wait: the queue is endless, every length is known, and a job may wait for weeks. "
    "For real jobs and their turnaround, give a job log with --workload."
)


def _compared(hours: float, reactive_hours: float) -> str:
    if round(hours) == round(reactive_hours):
        return "the same"
    if not reactive_hours:
        return "against none"
    change = hours / reactive_hours - 1
    return f"{abs(change):.0%} {'more' if change > 0 else 'fewer'}"


def verdict(results: QueueResults) -> str:
    jobs = f"jobs of {', '.join(map(format_duration, results.options.lengths_s))}"
    if not any(outcome.finished_cpu_hours for outcome in results.by_policy.values()):
        return f"No policy could finish {jobs} on these hosts after the warm-up. Try a shorter --warm-up or --queue."
    if results.model is None:
        return NO_CURVE
    ours = results.by_policy[results.model]
    reactive = results.by_policy["reactive"]
    return (
        f"Placed by the forecasts of {results.model}, {jobs} would have finished {ours.finished_cpu_hours:,.0f} CPU "
        f"hours ({_compared(ours.finished_cpu_hours, reactive.finished_cpu_hours)}) and wasted "
        f"{ours.wasted_cpu_hours:,.0f} ({_compared(ours.wasted_cpu_hours, reactive.wasted_cpu_hours)}), compared with "
        "starting a job on any host that has been idle for 15 minutes."
    )
