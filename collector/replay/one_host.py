"""The work for one host: walk each model forward, and score it beside the baselines. It runs in any process."""

from dataclasses import dataclass, field

import numpy as np

from idlecast.collector.replay import forecast_file
from idlecast.collector.replay.baselines import BASELINES, baseline_forecast
from idlecast.collector.replay.custom_models import custom_forecast, is_custom
from idlecast.collector.replay.placement import host_offers
from idlecast.collector.replay.plan_forecasts import PLANNING_MODEL, plan_baselines, published_answers
from idlecast.collector.replay.plan_scoring import score_plans
from idlecast.collector.replay.queue.openings import Openings, host_openings
from idlecast.collector.replay.queue.simulation import QueueOptions
from idlecast.collector.replay.scoring import (
    HORIZONS_S,
    LENGTHS_S,
    ScoreSums,
    ScoringWindow,
    StateOutcomes,
    idle_share,
    length_chances,
    score_load,
)
from idlecast.collector.replay.workload.host_updates import host_updates, with_idle_starts
from idlecast.collector.traces.host import HostTrace, TraceKind
from idlecast.collector.traces.spill import RecordArray
from idlecast.models.contract import Columns
from idlecast.models.history import DAY, HOUR, Ints, ceil_div
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward
from idlecast.runtime.errors import Failure
from idlecast.runtime.footprint import reuse_large_blocks

WARM_UP_S: dict[TraceKind, int] = {"state": 28 * DAY, "load": 7 * DAY}
MAX_ORIGINS = 2_000_000


@dataclass(frozen=True)
class ReplayOptions:
    """What to do with every host. With no `window`, all that follows the usual warm-up is scored."""

    models: tuple[str, ...] = ("auto",)
    every_s: int = HOUR
    window: ScoringWindow | None = None
    write_forecasts: bool = False
    queue: QueueOptions | None = None
    lengths_s: dict[str, float] = field(default_factory=dict)
    """More lengths of job to score and to write, by name."""
    for_workload: bool = False
    """Whether to give each host's `updates`."""

    def window_for(self, kind: TraceKind) -> ScoringWindow:
        return self.window or ScoringWindow(WARM_UP_S[kind])


@dataclass(frozen=True)
class HostResult:
    host: str
    span_s: int = 0
    idle_share: float = 0.0
    scores: ScoreSums = field(default_factory=ScoreSums)
    offers: RecordArray | None = None
    forecast_rows: bytes = b""
    error: str | None = None
    openings: Openings | None = None
    updates: RecordArray | None = None


def _origins_s(trace: HostTrace, every_s: int) -> Ints:
    """A load trace includes its last sample, whereas the last row of a state trace only ends it."""
    history = trace.history
    last_s = history.end_s if trace.kind == "load" else history.end_s - 1
    steps = range(ceil_div(history.born_s, every_s), last_s // every_s + 1)
    if len(steps) > MAX_ORIGINS:
        raise Failure(f"it has {len(steps):,} origins, and the limit is {MAX_ORIGINS:,}; give a longer --every")
    return np.arange(steps.start, steps.stop, dtype=np.int64) * every_s


def _model_forecast(name: str, trace: HostTrace, origins_s: Ints) -> Columns:
    if is_custom(name):
        return custom_forecast(name, trace.kind, trace.history, origins_s)
    columns = walk_forward(get_model(name, trace.kind), trace.history, origins_s)
    for column, values in columns.items():
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise Failure(f"the model {name} gave a {column} that is not a number; try another --model")
    return columns


def _forecasts_and_updates(
    options: ReplayOptions, trace: HostTrace, origins_s: Ints
) -> tuple[dict[str, Columns], RecordArray | None]:
    """A workload needs forecasts at more times than are scored. One walk serves both, as the refits are the cost."""
    if not options.for_workload:
        return {name: _model_forecast(name, trace, origins_s) for name in options.models}, None
    published_s = with_idle_starts(trace.history, origins_s)
    published = {name: _model_forecast(name, trace, published_s) for name in options.models}
    scored = published_s.searchsorted(origins_s)
    forecasts = {name: {key: values[scored] for key, values in columns.items()} for name, columns in published.items()}
    return forecasts, host_updates(trace.history, published_s, published)


def _replay_host(options: ReplayOptions, trace: HostTrace) -> HostResult:
    history = trace.history
    span_s = history.end_s - history.born_s
    origins_s = _origins_s(trace, options.every_s)
    if not len(origins_s):
        return HostResult(trace.host, span_s, idle_share(history))

    forecasts, updates = _forecasts_and_updates(options, trace, origins_s)
    window = options.window_for(trace.kind)
    openings = host_openings(history, origins_s, window, forecasts, options.queue.lengths_s) if options.queue else None
    for name in BASELINES[trace.kind]:
        if name not in forecasts:
            forecasts[name] = baseline_forecast(name, trace.kind, history, origins_s)

    if trace.kind == "load":
        scores = score_load(history, origins_s, window, forecasts)
        offers = None
    else:
        outcomes = StateOutcomes(history, origins_s, window)
        lengths_s = {name: s for name, s in (LENGTHS_S | options.lengths_s).items() if name not in HORIZONS_S}
        for columns in forecasts.values():
            if "survival" in columns:
                columns |= length_chances(columns, lengths_s)
        scores = outcomes.score(forecasts, lengths_s)
        offers = host_offers(history, origins_s, outcomes, forecasts)
        if PLANNING_MODEL in options.models:
            answers = published_answers(history, origins_s, forecasts[PLANNING_MODEL])
            forecasts[PLANNING_MODEL] |= answers
            baselines = plan_baselines(history, origins_s, forecasts["ten-day"]["fraction"])
            scores += score_plans(history, origins_s, outcomes.scored, {PLANNING_MODEL: answers, **baselines})
    rows = b""
    if options.write_forecasts:
        rows = forecast_file.rows(trace, origins_s, forecasts[options.models[0]], options.lengths_s)
    return HostResult(trace.host, span_s, idle_share(history), scores, offers, rows, openings=openings, updates=updates)


def replay_hosts(options: ReplayOptions, traces: list[HostTrace]) -> list[HostResult]:
    """Whatever goes wrong with one host becomes that host's result."""
    reuse_large_blocks()
    results = []
    for trace in traces:
        try:
            results.append(_replay_host(options, trace))
        except Failure as error:
            results.append(HostResult(trace.host, error=str(error)))
        except Exception as error:
            on_one_line = " ".join(f"{type(error).__name__}: {error}".split())
            results.append(HostResult(trace.host, error=on_one_line))
    return results
