"""`auto` beside its baselines on real traces, and after a change of habit on synthetic hosts."""

import argparse
import os
from pathlib import Path

import numpy as np

from benchmarks.auto.ratios import pooled, print_ratios, ratio, tally_at
from benchmarks.papers.common import ALL_STATE_TRACES, LOAD_TRACES, STATE_TRACES, histories, print_table
from idlecast.collector.replay.one_host import WARM_UP_S, ReplayOptions
from idlecast.collector.replay.run import ReplaySummary, replay_fleet
from idlecast.collector.replay.scoring import CALIBRATION_BINS, LENGTHS_S, ScoreSums, ScoringWindow
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.collector.traces.reading import read_hosts
from idlecast.models.contract import OUTLOOK_HOURS
from idlecast.models.history import DAY, HOUR, WEEK, History, Ints
from idlecast.models.hours import hours_from
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward

TRACES = (*ALL_STATE_TRACES, "typist", "student-laptops")
LIKELY = 0.7
FEW_SHARE = 0.02
# Away from whole hours, every n-th host of these traces is enough.
EVERY_NTH_HOST = {"library-pcs": 4, "servers": 2}
WARM = ScoringWindow(WARM_UP_S["state"])


def _hours(history: History, every_s: int = HOUR) -> Ints:
    return np.arange(-(-history.born_s // every_s) * every_s, history.end_s, every_s)


def replayed(folder: Path, trace: str) -> ReplaySummary:
    summary = replay_fleet(read_hosts([folder / f"{trace}.csv.gz"]), ReplayOptions(), jobs=os.cpu_count() or 1)
    if summary.failed:
        raise SystemExit(f"{trace}: {summary.failed}")
    return summary


def _likely_promises(scores: ScoreSums, length: str) -> str:
    """The mean promise and the share achieved among promises of at least 0.7, unless there are few."""
    bins = scores.calibration[f"survive_{length}", "auto"]
    count, promised, achieved = bins[:, round(LIKELY * CALIBRATION_BINS) :].sum(axis=1)
    return f"{promised / count:.2f} / {achieved / count:.2f}" if count >= FEW_SHARE * bins[0].sum() else ""


def states(folder: Path) -> None:
    summaries = {trace: replayed(folder, trace) for trace in TRACES}
    print_ratios("Whole hours after four weeks", {trace: summary.table() for trace, summary in summaries.items()})
    rows = ([name, *(_likely_promises(each.scores, name) for each in summaries.values())] for name in LENGTHS_S)
    print_table(f"Promised / achieved, where the promise was at least {LIKELY}", ["Length", *TRACES], rows)


def load(folder: Path) -> None:
    print_ratios("Load, after a week", {trace: replayed(folder, trace).table() for trace in LOAD_TRACES})


def cold_start(folder: Path) -> None:
    windows = {"days 1-7": ScoringWindow(0, WEEK), "8-28": ScoringWindow(WEEK, 4 * WEEK)}
    tables = {}
    for trace in STATE_TRACES:
        young = [history.until(history.born_s + 30 * DAY) for history in histories(folder, trace)]
        tallies = [tally_at(history, _hours(history), windows.values()) for history in young]
        for name, column in zip(windows, zip(*tallies, strict=True), strict=True):
            tables[f"{trace}, {name}"] = pooled(column).table()
    print_ratios("A new host", tables)


def other_origins(folder: Path) -> None:
    choices = {"odd times": lambda history: _hours(history, HOUR + 1423), "changes": lambda history: history.times_s}
    tables, calibration = {}, []
    for trace in STATE_TRACES:
        hosts = list(histories(folder, trace))
        hosts = hosts[1 :: EVERY_NTH_HOST[trace]] if trace in EVERY_NTH_HOST else hosts
        for name, choose in choices.items():
            tally = pooled(tally_at(history, choose(history), [WARM])[0] for history in hosts)
            tables[f"{trace}, {name}"] = tally.table()
            bins = [tally.calibration[f"survive_{horizon}", "auto"] for horizon in ("15m", "1h", "4h", "8h")]
            gaps = [f"{np.abs(promised - kept).sum() / count.sum():.3f}" for count, promised, kept in bins]
            calibration.append([f"{trace}, {name}", *gaps])
    print_ratios("Between whole hours, and at each change of state", tables)
    print_table("Mean gap between promised and achieved survival", ["Origins", "15m", "1h", "4h", "8h"], calibration)


def outlook(folder: Path) -> None:
    ahead, names, rows = np.array([6, 24, OUTLOOK_HOURS]) - 1, ("auto", "ten-day", "last-week"), []
    for trace in STATE_TRACES:
        errors, count = np.zeros((len(names), len(ahead))), np.zeros(len(ahead))
        for history in histories(folder, trace):
            origins_s = _hours(history, 5 * HOUR)
            origins_s = origins_s[WARM.contains(origins_s - history.born_s)]
            if len(origins_s):
                truth = hours_from(history, origins_s[:, None] + HOUR * ahead)
                count += truth.known.sum(0)
                for sums, name in zip(errors, names, strict=True):
                    said = walk_forward(get_model(name, "outlook"), history, origins_s)["outlook"][:, ahead]
                    sums += ((said - truth.fraction) ** 2 * truth.known).sum(0)
        rows.append([trace, *(" / ".join(f"{x:.3f}" for x in column) for column in (errors / count).T)])
    print_table(f"Squared error of the outlook: {' / '.join(names)}", ["Trace", "Hour 6", "Hour 24", "Hour 48"], rows)


def new_habit(_: Path) -> None:
    """Office hosts become home hosts, beside twins that were home hosts all along and do the same from then on."""
    start_s, weeks = 1_700_000_000, ((0, 1), (1, 2), (2, 4), (4, 8), (8, 16))
    change_s, end_s = start_s + 26 * WEEK, start_s + 42 * WEEK + DAY
    windows = [ScoringWindow((26 + first) * WEEK, (26 + after) * WEEK) for first, after in weeks]
    changed, twins = [], []
    for seed in range(12):
        office = synthetic_history("office", seed, start_s, change_s)
        home = synthetic_history("home", seed, start_s, end_s)
        later = home.since(change_s)
        times_s = np.append(office.times_s, np.maximum(later.times_s, change_s))
        host = History.from_rows(times_s, np.append(office.states, later.states), end_s)
        changed.append(tally_at(host, _hours(host), windows))
        twins.append(tally_at(home, _hours(home), windows))
    rows = []
    for place, (first, after) in enumerate(weeks):
        new, old = (pooled(tallies[place] for tallies in hosts).table() for hosts in (changed, twins))
        behind = f"{new['brier_4h']['auto'] / old['brier_4h']['auto']:.2f}"
        rows.append([f"{first * 7 + 1}-{after * 7}", behind, ratio(new, "brier_4h"), ratio(new, "safe_coverage")])
    header = ["Days after", "brier_4h over the twin's", "over the baseline's", "safe_coverage"]
    print_table("A change of habit (synthetic)", header, rows)


PARTS = {part.__name__: part for part in (states, load, cold_start, other_origins, outlook, new_habit)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=Path, default=Path("../shared/traces"))
    parser.add_argument("--only", action="append", choices=PARTS, help="run this part; all of them by default")
    arguments = parser.parse_args()
    for part in arguments.only or PARTS:
        PARTS[part](arguments.traces)
