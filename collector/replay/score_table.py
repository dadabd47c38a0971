"""A replay's summary, for the terminal and as JSON."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table

from idlecast.collector.replay.run import Summary
from idlecast.collector.traces.host import TraceKind
from idlecast.runtime.durations import format_duration


class Best(NamedTuple):
    name: str
    loss: float


def baselines(row: dict[str, float], models: Iterable[str]) -> dict[str, float]:
    """The names that were not asked for, the least loss first and the oracle last."""
    names = sorted(row.keys() - set(models), key=lambda name: (name == "oracle", row[name], name))
    return {name: row[name] for name in names}


def best_baseline(metric: str, row: dict[str, float], models: Iterable[str]) -> Best | None:
    """Coverage is no loss, and the oracle is no rival."""
    rivals = [Best(*rival) for rival in baselines(row, models).items() if rival[0] != "oracle"]
    return rivals[0] if rivals and not metric.endswith("coverage") else None


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}".rstrip(".") if abs(value) >= 1 else f"{value:.4f}"


def ratio(loss: float, best: Best | None) -> float | None:
    return round(loss / best.loss, 2) if best and best.loss > 0 else None


def headline(summary: Summary, kind: TraceKind) -> str:
    hosts = f"{summary.hosts:,} host{'s' * (summary.hosts != 1)}"
    span = f"{summary.host_years:,.1f} host-years" if summary.host_years >= 1 else format_duration(summary.span_s)
    warm_up = format_duration(summary.plan.window_for(kind).from_s)
    scored = f"{summary.tally.scored:,} forecasts scored after a warm-up of {warm_up}"
    return f"{hosts}, {span} of {'states' if kind == 'state' else 'load'}; {scored}."


NOTHING_SCORED = "Nothing could be scored: no host was observed for long enough. Try a shorter --warm-up."


def print_scores(console: Console, summary: Summary, kind: TraceKind) -> None:
    console.print(headline(summary, kind), soft_wrap=True)
    models, scores = summary.plan.models, summary.table()
    if not scores:
        console.print(NOTHING_SCORED, soft_wrap=True)
        return
    table = Table(box=None, pad_edge=False, header_style="bold")
    table.add_column("metric", no_wrap=True)
    for model in models:
        table.add_column(model, justify="right", overflow="fold")
    table.add_column("baselines", overflow="fold")
    for metric, row in scores.items():
        best, cells = best_baseline(metric, row, models), []
        for model in models:
            times = ratio(row[model], best) if model in row else None
            verdict = " " * 7 if times is None else f" [{'green' if times <= 1 else 'red'}]({times:.2f})[/]"
            cells.append((figure(row[model]) if model in row else "-") + verdict)
        others = (f"{name}={figure(loss)}" for name, loss in baselines(row, models).items())
        table.add_row(metric, *cells, "  ".join(others))
    console.print("", table, "")
    legend = "Lower is better, except for coverage. In brackets: the loss over the best baseline's."
    console.print(legend, soft_wrap=True)


def as_json(summary: Summary, kind: TraceKind) -> dict[str, Any]:
    return {
        "kind": kind,
        "models": summary.plan.models,
        "hosts": summary.hosts,
        "host_years": round(summary.host_years, 3),
        "scored": summary.tally.scored,
        "scores": summary.table(),
        "placement": {policy: placed._asdict() for policy, placed in summary.placed.items()},
        "failed": summary.failed,
    }
