"""Losses of `auto` as shares of the best baseline's, laid out as tables."""

from collections.abc import Iterable, Mapping

from benchmarks.papers.common import print_table
from idlecast.collector.replay.baselines import BASELINES
from idlecast.collector.replay.scoring import METRICS, MeanScores, ScoreSums, ScoringWindow, StateOutcomes
from idlecast.models.history import History, Ints
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward


def ratio(table: MeanScores, metric: str) -> str:
    """A coverage stands as it is."""
    row = table.get(metric, {})
    if "auto" not in row:
        return ""
    if metric.endswith("coverage"):
        return f"{row['auto']:.3f}"
    best = min((loss, name) for name, loss in row.items() if name not in ("auto", "oracle"))
    return f"{row['auto'] / best[0]:.3f} {best[1]}" if best[0] else f"{row['auto']:.3g} against 0"


def print_ratios(title: str, tables: Mapping[str, MeanScores]) -> None:
    metrics = [metric for metric in METRICS if any(metric in table for table in tables.values())]
    print_table(title, ["Loss", *tables], ([name, *(ratio(t, name) for t in tables.values())] for name in metrics))


def tally_at(history: History, origins_s: Ints, windows: Iterable[ScoringWindow]) -> list[ScoreSums]:
    """`auto` and the baselines at any origins, scored in each window."""
    names = ("auto", *BASELINES["state"])
    forecasts = {name: walk_forward(get_model(name, "state"), history, origins_s) for name in names}
    return [StateOutcomes(history, origins_s, window).score(forecasts) for window in windows]


def pooled(tallies: Iterable[ScoreSums]) -> ScoreSums:
    total = ScoreSums()
    for tally in tallies:
        total += tally
    return total
