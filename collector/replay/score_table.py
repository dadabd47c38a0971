"""A replay's summary, for the terminal and as JSON."""

from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from idlecast.collector.replay.queue.simulation import QueueResults
from idlecast.collector.replay.queue.verdict import LEAVES_OUT, verdict
from idlecast.collector.replay.run import ReplaySummary
from idlecast.collector.replay.workload import summary as workload_summary
from idlecast.collector.replay.workload.comparison import WorkloadResults
from idlecast.collector.traces.host import TraceKind
from idlecast.runtime.durations import format_duration

NOTHING_SCORED = "Nothing could be scored: no host was observed for long enough. Try a shorter --warm-up."
_NO_RATIO = " " * len(" (0.00)")


def baseline_losses(row: dict[str, float], models: Iterable[str]) -> dict[str, float]:
    """Of one metric's row, the names that were not asked for: the least loss first and the oracle last."""
    names = sorted(row.keys() - set(models), key=lambda name: (name == "oracle", row[name], name))
    return {name: row[name] for name in names}


def ratio_to_best_baseline(metric: str, row: dict[str, float], model: str, models: Iterable[str]) -> float | None:
    """None for a coverage, which is no loss. The oracle does not count as a baseline."""
    losses = [loss for name, loss in baseline_losses(row, models).items() if name != "oracle"]
    if metric.endswith("coverage") or not losses or losses[0] <= 0:
        return None
    return round(row[model] / losses[0], 2)


def format_score(value: float) -> str:
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    if abs(value) >= 1:
        return f"{value:#.4g}".rstrip(".")
    return f"{value:.4f}"


def headline(summary: ReplaySummary, kind: TraceKind) -> str:
    hosts = "1 host" if summary.hosts == 1 else f"{summary.hosts:,} hosts"
    span = f"{summary.host_years:,.1f} host-years" if summary.host_years >= 1 else format_duration(summary.span_s)
    content = "states" if kind == "state" else "load"
    warm_up = format_duration(summary.options.window_for(kind).from_s)
    return f"{hosts}, {span} of {content}; {summary.scores.scored:,} forecasts scored after a warm-up of {warm_up}."


def _model_cell(metric: str, row: dict[str, float], model: str, models: Iterable[str]) -> Text:
    if model not in row:
        return Text("-" + _NO_RATIO)
    ratio = ratio_to_best_baseline(metric, row, model, models)
    if ratio is None:
        return Text(format_score(row[model]) + _NO_RATIO)
    return Text.assemble(format_score(row[model]), " ", (f"({ratio:.2f})", "green" if ratio <= 1 else "red"))


def _print_queue(console: Console, results: QueueResults) -> None:
    console.print("", Text(verdict(results)), "", sep="\n", soft_wrap=True)
    table = Table("policy", box=None, pad_edge=False, header_style="bold")
    for heading in ("CPU hours finished", "CPU hours wasted", "evictions"):
        table.add_column(heading, justify="right")
    for policy, outcome in results.by_policy.items():
        table.add_row(Text(policy), *(f"{figure:,.0f}" for figure in outcome))
    if results.by_policy:
        console.print(table)
        console.print(LEAVES_OUT, soft_wrap=True)


def _print_workload(console: Console, results: WorkloadResults) -> None:
    sentences = f"{workload_summary.size_sentence(results)} {workload_summary.workload_verdict(results)}"
    console.print(Text(sentences), "", sep="\n", soft_wrap=True)
    table = Table(box=None, pad_edge=False, header_style="bold")
    table.add_column("", no_wrap=True)
    for policy in results.by_policy:
        table.add_column(Text(policy), justify="right", overflow="fold")
    columns = map(workload_summary.table_cells, results.by_policy.values())
    for heading, *cells in zip(workload_summary.HEADINGS, *columns, strict=True):
        table.add_row(heading.lower(), *cells)
    console.print(table, "")


def print_scores(console: Console, summary: ReplaySummary, kind: TraceKind) -> None:
    if summary.workload:
        _print_workload(console, summary.workload)
    console.print(headline(summary, kind), soft_wrap=True)
    if summary.queue:
        _print_queue(console, summary.queue)
    models = summary.options.models
    scores = summary.table()
    if not scores:
        console.print(NOTHING_SCORED, soft_wrap=True)
        return
    table = Table(box=None, pad_edge=False, header_style="bold")
    table.add_column("metric", no_wrap=True)
    for model in models:
        table.add_column(Text(model), justify="right", overflow="fold")
    table.add_column("baselines", overflow="fold")
    for metric, row in scores.items():
        model_cells = [_model_cell(metric, row, model, models) for model in models]
        baselines = [f"{name}={format_score(loss)}" for name, loss in baseline_losses(row, models).items()]
        table.add_row(metric, *model_cells, "  ".join(baselines))
    console.print("", table, "")
    legend = "Lower is better, except for coverage. In brackets: the loss over the best baseline's."
    console.print(legend, soft_wrap=True)


def as_json(summary: ReplaySummary, kind: TraceKind) -> dict[str, Any]:
    scores = {
        "kind": kind,
        "models": summary.options.models,
        "hosts": summary.hosts,
        "host_years": round(summary.host_years, 3),
        "scored": summary.scores.scored,
        "scores": summary.table(),
        "placement": {policy: outcome._asdict() for policy, outcome in summary.placement.items()},
        "failed": summary.failed,
    }
    if summary.queue:
        scores["queue"] = {policy: outcome._asdict() for policy, outcome in summary.queue.by_policy.items()}
    if summary.workload:
        scores |= workload_summary.workload_json(summary.workload)
    return scores
