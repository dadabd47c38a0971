"""`replay --report`: one HTML file that needs no script and no network."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import PurePath
from typing import NamedTuple

from idlecast.collector.replay.markup import Markup, table, tag
from idlecast.collector.replay.one_host import HostResult, Plan
from idlecast.collector.replay.plots import FEWEST_FORECASTS, bar, calibration_plot
from idlecast.collector.replay.run import Summary
from idlecast.collector.replay.score_table import NOTHING_SCORED, baselines, best_baseline, figure, headline, ratio
from idlecast.collector.replay.scoring import HORIZONS_S, METRICS
from idlecast.collector.traces.host import TraceKind
from idlecast.collector.traces.text import printable
from idlecast.models.contract import LOAD_STEPS
from idlecast.models.history import DAY

MODEL_COLOURS = 4
_HOST_METRICS = {
    "state": ("state_error", "fraction_mse", "brier_1h", "brier_4h", "safe_coverage"),
    "load": (*(f"{name}_mse" for name in LOAD_STEPS), "load_1h_coverage"),
}
_EVENTS = {f"survive_{name}": f"Stays idle for {name}" for name in HORIZONS_S}
_EVENTS["p_available"] = "Idle for all of the next hour"
_EVENTS |= {name: f"Load {name.removeprefix('load_')} ahead" for name in LOAD_STEPS}
_POLICIES = {
    "random": "any idle host",
    "ten-day": "BOINC's average",
    "longest-idle": "idle for longest so far",
    "by-age": "past spells of this age",
    "oracle": "knows the future",
}
_HEAD = (
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
)


class _HostRow(NamedTuple):
    """`losses` has, for each metric shown, the first model's loss and its ratio to the host's best baseline."""

    host: str
    days: float
    idle_share: float
    losses: dict[str, tuple[float, float | None]]


def _named(name: str, meaning: str) -> Markup:
    return tag("span", name, tag("small", meaning))


def _compared(loss: float, times: float | None) -> str:
    if times is None:
        return figure(loss)
    return tag("span", figure(loss), " ", tag("b", f"\xd7{times:.2f}", class_="better" if times <= 1 else "worse"))


class Report:
    def __init__(self, kind: TraceKind, plan: Plan) -> None:
        self._kind, self._models = kind, plan.models
        self._hosts: list[_HostRow] = []

    def add_host(self, result: HostResult) -> None:
        model = self._models[0]
        losses = {
            metric: (row[model], ratio(row[model], best_baseline(metric, row, self._models)))
            for metric, row in result.tally.table().items()
            if metric in _HOST_METRICS[self._kind] and model in row
        }
        if not result.error:
            self._hosts.append(_HostRow(result.host, result.span_s / DAY, result.idle_share, losses))

    def _colour(self, name: str) -> str:
        return f"model{self._models.index(name) % MODEL_COLOURS}" if name in self._models else "baseline"

    def _scores(self, summary: Summary) -> Iterator[Markup]:
        yield tag("h2", "Models against baselines")
        rows = []
        for metric, row in summary.table().items():
            best = best_baseline(metric, row, self._models)
            losses = (_compared(row[name], ratio(row[name], best)) if name in row else "-" for name in self._models)
            ours = (tag("span", loss, data_model=name) for name, loss in zip(self._models, losses, strict=True))
            others = (tag("span", f"{name} {figure(loss)}") for name, loss in baselines(row, self._models).items())
            rows.append([_named(metric, METRICS[metric]), *ours, tag("span", *others, class_="list")])
        yield tag("p", "Lower is better, except for coverage. \xd70.80 means 0.8 times the best baseline's loss.")
        yield table("Scores", ["Metric", *self._models, "Baselines"], rows, "scores")

    def _calibration(self, summary: Summary) -> Iterator[Markup]:
        plots, calibration = [], summary.tally.calibration
        for event, title in _EVENTS.items():
            # `now` and `last` are always certain, so they have no curve.
            names = (*self._models, "by-age", "tdew", "ar16")
            sums = {name: calibration[event, name] for name in names if (event, name) in calibration}
            if sums:
                plots.append(calibration_plot(title, sums, {name: self._colour(name) for name in sums}))
        coverage = [
            [metric, name, bar(share, f"{share:.1%}", self._colour(name))]
            for metric, row in summary.table().items()
            for name, share in row.items()
            if metric.endswith("coverage")
        ]
        if plots or coverage:
            yield tag("h2", "Calibration")
        if plots:
            yield tag(
                "p",
                "Forecasts that hold lie on the diagonal; below it, they were too high. A dot grows with the number"
                f" of forecasts behind it, which is at least {FEWEST_FORECASTS}.",
            )
            yield tag("div", *plots, class_="plots")
        if coverage:
            aim = "reach its safe time 95%" if self._kind == "state" else "have its load inside the interval 90%"
            yield tag("p", f"A host should {aim} of the time.")
            yield table("Coverage", ["Metric", "Model", "Achieved"], coverage, "bars")

    def _placement(self, summary: Summary) -> Iterator[Markup]:
        yield tag("h2", "Placement simulation")
        if not summary.placed:
            reason = (
                "Replay with --as-states to place jobs." if self._kind == "load" else "It needs two hosts idle at once."
            )
            yield tag("p", f"No job was placed. {reason}")
            return
        placed = sorted(summary.placed.items(), key=lambda policy: -policy[1].interrupted)
        jobs, most_failed = placed[0][1].jobs, max(placed[0][1].interrupted, 1e-9)
        most_wasted = max(max(outcome.wasted_cpu_hours for _, outcome in placed), 1e-9)
        yield tag(
            "p",
            f"At each origin, each policy gives a 4-hour job to its best tenth of the idle hosts: {jobs:,} in all."
            " A job uses one core and has no checkpoint, so an interruption wastes all that it had done.",
        )
        rows = (
            [
                _named(name, _POLICIES.get(name, "its chance of 4 idle hours")),
                bar(failed / most_failed, f"{failed:,.0f} ({failed / jobs:.1%})", self._colour(name)),
                bar(wasted / most_wasted, f"{wasted:,.0f}", self._colour(name)),
            ]
            for name, (_, failed, wasted) in placed
        )
        yield table("Placement", ["Policy", "Jobs interrupted", "CPU hours wasted"], rows, "bars")

    def _each_host(self) -> Iterator[Markup]:
        metrics = [metric for metric in _HOST_METRICS[self._kind] if any(metric in row.losses for row in self._hosts)]
        yield tag("h2", "Each host")
        yield tag("p", f"The losses of {self._models[0]}, each against that host's own best baseline.")
        rows = (
            [
                printable(row.host),
                f"{row.days:,.0f}",
                f"{row.idle_share:.0%}",
                *(_compared(*row.losses[metric]) if metric in row.losses else "-" for metric in metrics),
            ]
            for row in self._hosts
        )
        yield table("Hosts", ["Host", "Days", "Idle", *metrics], rows, "hosts")

    def html(self, summary: Summary, file_names: Sequence[str]) -> str:
        names = [PurePath(name).name for name in file_names]
        title = f"Replay of {', '.join(names[:3])}" + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
        body = [tag("h1", title), tag("p", headline(summary, self._kind))]
        if summary.tally.losses:
            body += [*self._scores(summary), *self._calibration(summary), *self._placement(summary)]
        else:
            body.append(tag("p", NOTHING_SCORED))
        if summary.failed:
            causes = (tag("li", tag("b", printable(host)), f": {cause}") for host, cause in summary.failed.items())
            body += [tag("h2", "Hosts left out"), tag("ul", *causes)]
        body += self._each_host()
        style = Markup(files("idlecast.collector.replay").joinpath("static/report.css").read_text("utf-8"))
        head = tag("head", Markup(_HEAD), tag("title", f"{title} - idlecast"), tag("style", style))
        return "<!doctype html>\n" + tag("html", head, tag("body", tag("main", *body)), lang="en") + "\n"
