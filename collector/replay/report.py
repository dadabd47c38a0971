"""`replay --report`: one HTML file that needs no script and no network. The markup is in templates/."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from idlecast.collector.replay.baselines import MEANINGS
from idlecast.collector.replay.one_host import HostResult, ReplayOptions
from idlecast.collector.replay.plan_forecasts import WINDOW_STARTS_S
from idlecast.collector.replay.queue.simulation import QueueResults
from idlecast.collector.replay.queue.verdict import LEAVES_OUT, verdict
from idlecast.collector.replay.run import ReplaySummary
from idlecast.collector.replay.scatter_plot import PlotPoint, ScatterPlot, scatter_plot
from idlecast.collector.replay.score_table import (
    NOTHING_SCORED,
    baseline_losses,
    format_score,
    headline,
    ratio_to_best_baseline,
)
from idlecast.collector.replay.scoring import HORIZONS_S, ScoreSums, metric_meanings
from idlecast.collector.replay.workload import summary as workload_summary
from idlecast.collector.replay.workload.comparison import WorkloadResults
from idlecast.collector.traces.host import TraceKind
from idlecast.collector.traces.text import printable
from idlecast.models.contract import LOAD_STEPS
from idlecast.models.history import DAY, HOUR, Floats

MIN_FORECASTS_PER_POINT = 20
_MODEL_COLOURS = 4  # as in report.css
_FILES_IN_TITLE = 3
_HOST_METRICS = {
    "state": ("state_error", "fraction_mse", "brier_1h", "brier_4h", "safe_coverage"),
    "load": (*(f"{name}_mse" for name in LOAD_STEPS), "load_1h_coverage"),
}
_PLOT_TITLES = {
    **{f"survive_{name}": f"Stays idle for {name}" for name in HORIZONS_S},
    "p_available": "Idle for all of the next hour",
    **{name: f"Idle for 4h, starting in {start_s // HOUR}h" for name, start_s in WINDOW_STARTS_S.items()},
    **{name: f"Load {name.removeprefix('load_')} ahead" for name in LOAD_STEPS},
}
_PLOTTED_BASELINES = ("by-age", "tdew", "like-days", "ar16")  # `now` and `last` are certain, so they have no curve


class _RelativeLoss(NamedTuple):
    loss: float
    ratio_to_baseline: float | None


class _HostLosses(NamedTuple):
    """The first model's, by metric."""

    host: str
    days: float
    idle_share: float
    losses: dict[str, _RelativeLoss]


class _MetricRow(NamedTuple):
    metric: str
    meaning: str
    models: dict[str, _RelativeLoss]
    baselines: dict[str, float]


class _CalibrationPoint(NamedTuple):
    forecast: float
    observed: float
    forecasts: float
    share_of_forecasts: float


def _calibration_curve(sums: Floats) -> list[_CalibrationPoint]:
    bins = sums.T.tolist()
    total = sum(count for count, _, _ in bins)
    return [
        _CalibrationPoint(forecast_sum / count, observed_sum / count, count, count / total)
        for count, forecast_sum, observed_sum in bins
        if count >= MIN_FORECASTS_PER_POINT
    ]


def _queue_plot(queue: QueueResults) -> ScatterPlot:
    points = [
        PlotPoint(policy, outcome.wasted_cpu_hours, outcome.finished_cpu_hours, policy)
        for policy, outcome in queue.by_policy.items()
        if policy != queue.model
    ]
    if queue.model:
        for min_chance, outcome in queue.by_min_chance.items():
            is_variant = min_chance != queue.options.min_chance
            label = f"{min_chance:.0%}" if is_variant else queue.model
            points.append(
                PlotPoint(label, outcome.wasted_cpu_hours, outcome.finished_cpu_hours, queue.model, is_variant)
            )
    return scatter_plot(points)


def _workload_plot(workload: WorkloadResults) -> ScatterPlot:
    outcomes = workload.by_policy.items()
    return scatter_plot([PlotPoint(name, each.wasted_h, each.mean_turnaround_h, name) for name, each in outcomes])


def _title(file_names: Sequence[str]) -> str:
    shown = ", ".join(PurePath(name).name for name in file_names[:_FILES_IN_TITLE])
    more = len(file_names) - _FILES_IN_TITLE
    return f"Replay of {shown} and {more:,} more" if more > 0 else f"Replay of {shown}"


class HtmlReport:
    """Call `add_host` with each result as it arrives, then `render`."""

    def __init__(self, kind: TraceKind, options: ReplayOptions) -> None:
        self._kind = kind
        self._models = options.models
        self._meanings = metric_meanings(options.lengths_s)
        self._hosts: list[_HostLosses] = []

    def add_host(self, result: HostResult) -> None:
        if result.error:
            return
        model = self._models[0]
        losses = {
            metric: self._relative_loss(metric, row, model)
            for metric, row in result.scores.table().items()
            if metric in _HOST_METRICS[self._kind] and model in row
        }
        self._hosts.append(_HostLosses(result.host, result.span_s / DAY, result.idle_share, losses))

    def _relative_loss(self, metric: str, row: dict[str, float], model: str) -> _RelativeLoss:
        return _RelativeLoss(row[model], ratio_to_best_baseline(metric, row, model, self._models))

    def _metric_row(self, metric: str, row: dict[str, float]) -> _MetricRow:
        models = {model: self._relative_loss(metric, row, model) for model in self._models if model in row}
        return _MetricRow(metric, self._meanings[metric], models, baseline_losses(row, self._models))

    def _calibration_plots(self, scores: ScoreSums) -> dict[str, dict[str, list[_CalibrationPoint]]]:
        """By title, then by model."""
        plots = {}
        for event, title in _PLOT_TITLES.items():
            names = [name for name in (*self._models, *_PLOTTED_BASELINES) if (event, name) in scores.calibration]
            if names:
                plots[title] = {name: _calibration_curve(scores.calibration[event, name]) for name in names}
        return plots

    def _colour_class(self, name: str) -> str:
        return f"model{self._models.index(name) % _MODEL_COLOURS}" if name in self._models else "baseline"

    def render(self, summary: ReplaySummary, file_names: Sequence[str]) -> str:
        import jinja2  # here, so that a replay without a report does not load it

        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("idlecast.collector.replay"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        templates.filters.update(
            score=format_score,
            queue_plot=_queue_plot,
            workload_plot=_workload_plot,
            workload_verdict=workload_summary.workload_verdict,
            workload_cells=workload_summary.table_cells,
            workload_notes=workload_summary.workload_notes,
            size_sentence=workload_summary.size_sentence,
            printable=printable,
            colour_class=self._colour_class,
            whole="{:,.0f}".format,
            percent="{:.1%}".format,
            whole_percent="{:.0%}".format,
        )
        table = summary.table()
        scored_names = {name for row in table.values() for name in row} - set(self._models)
        metrics_with_losses = {metric for host in self._hosts for metric in host.losses}
        return templates.get_template("report.html").render(
            title=_title(file_names),
            headline=headline(summary, self._kind),
            workload=summary.workload,
            workload_headings=workload_summary.HEADINGS,
            queue=summary.queue,
            queue_leaves_out=LEAVES_OUT,
            verdict=summary.queue and verdict(summary.queue),
            baselines={name: meaning for name, meaning in MEANINGS[self._kind].items() if name in scored_names},
            nothing_scored=NOTHING_SCORED,
            kind=self._kind,
            models=self._models,
            metric_rows=[self._metric_row(metric, row) for metric, row in table.items()],
            plots=self._calibration_plots(summary.scores),
            min_forecasts_per_point=MIN_FORECASTS_PER_POINT,
            coverages={metric: row for metric, row in table.items() if metric.endswith("coverage")},
            placement=dict(sorted(summary.placement.items(), key=lambda item: -item[1].interrupted)),
            failed=summary.failed,
            hosts=self._hosts,
            host_metrics=[metric for metric in _HOST_METRICS[self._kind] if metric in metrics_with_losses],
        )
