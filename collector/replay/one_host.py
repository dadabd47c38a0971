"""The work for one host: walk each model forward, and score it beside the baselines. It runs in any process."""

from dataclasses import dataclass, field

import numpy as np

from idlecast.collector.replay import forecast_file, placement
from idlecast.collector.replay.baselines import BASELINES, walked
from idlecast.collector.replay.scoring import StateTruth, Tally, Window, idle_share, score_load
from idlecast.collector.traces.host import HostTrace, TraceKind
from idlecast.collector.traces.spill import RecordArray
from idlecast.models.contract import Columns
from idlecast.models.history import DAY, HOUR, Ints
from idlecast.runtime.errors import Failure
from idlecast.runtime.footprint import reuse_large_blocks

WARM_UP_S: dict[TraceKind, int] = {"state": 28 * DAY, "load": 7 * DAY}
MAX_ORIGINS = 2_000_000


@dataclass(frozen=True)
class Plan:
    """What to do with every host. With no `window`, all that follows the usual warm-up is scored."""

    models: tuple[str, ...] = ("auto",)
    every_s: int = HOUR
    window: Window | None = None
    write_forecasts: bool = False

    def window_for(self, kind: TraceKind) -> Window:
        return self.window or Window(WARM_UP_S[kind])


@dataclass(frozen=True)
class HostResult:
    host: str
    span_s: int = 0
    idle_share: float = 0.0
    tally: Tally = field(default_factory=Tally)
    offers: RecordArray | None = None
    forecast_rows: bytes = b""
    error: str | None = None


def _forecast(name: str, trace: HostTrace, origins_s: Ints) -> Columns:
    columns = walked(name, trace.kind, trace.history, origins_s)
    for column, values in columns.items():
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise Failure(f"the model {name} gave a {column} that is not a number; try another --model")
    return columns


def _replay(plan: Plan, trace: HostTrace) -> HostResult:
    history = trace.history
    steps = range(-(-history.born_s // plan.every_s), -(-history.end_s // plan.every_s) + (trace.kind == "load"))
    if len(steps) > MAX_ORIGINS:
        raise Failure(f"it has {len(steps):,} origins, and the limit is {MAX_ORIGINS:,}; give a longer --every")
    origins_s = np.arange(steps.start, steps.stop, dtype=np.int64) * plan.every_s
    # A load trace includes its last sample, whereas the last row of a state trace only ends it.
    origins_s = origins_s[origins_s <= history.end_s]
    span_s, window = history.end_s - history.born_s, plan.window_for(trace.kind)
    if not len(origins_s):
        return HostResult(trace.host, span_s, idle_share(history))
    forecasts = {name: _forecast(name, trace, origins_s) for name in plan.models}
    for name, baseline in BASELINES[trace.kind].items():
        if name not in forecasts:
            forecasts[name] = baseline(history, origins_s)
    if trace.kind == "load":
        tally, offers = score_load(history, origins_s, window, forecasts), None
    else:
        truth = StateTruth(history, origins_s, window)
        tally, offers = truth.score(forecasts), placement.offers(history, origins_s, truth, forecasts)
    rows = forecast_file.rows(trace, origins_s, forecasts[plan.models[0]]) if plan.write_forecasts else b""
    return HostResult(trace.host, span_s, idle_share(history), tally, offers, rows)


def replay_hosts(plan: Plan, traces: list[HostTrace]) -> list[HostResult]:
    """Whatever goes wrong with one host becomes that host's result."""
    reuse_large_blocks()
    results = []
    for trace in traces:
        try:
            results.append(_replay(plan, trace))
        except Failure as error:
            results.append(HostResult(trace.host, error=str(error)))
        except Exception as error:
            results.append(HostResult(trace.host, error=" ".join(f"{type(error).__name__}: {error}".split())))
    return results
