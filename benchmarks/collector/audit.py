"""What the audit costs honest hosts: the Brier score of corrected chances beside that of the hosts' own.

    idlecast replay TRACE --forecasts FORECASTS.csv
    python -m benchmarks.collector.audit TRACE FORECASTS.csv [TRACE FORECASTS.csv]...

Each host's hourly forecasts and its changes of state go through the collector's own judging, publishing rule and
correction. A chance is corrected only by what had been published before it was claimed.
"""

import math
from pathlib import Path
from random import Random

import click
import numpy as np
import pandas as pd

from idlecast.collector.auditor import SMALL_CHANGES_PUBLISHED_EVERY_S
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.reading import read_hosts
from idlecast.fleet.audit import differs_enough
from idlecast.fleet.correction import corrected_chances
from idlecast.fleet.host_audit import BlindSpots, HostAudit
from idlecast.fleet.standings import Standings
from idlecast.models.history import DAY, HOUR, IDLE
from idlecast.models.promises import PROMISED_HORIZONS_S, remaining_idle
from idlecast.protocol.standing import Standing

WARM_UP_S = 28 * DAY


def _idle_forecasts(trace_path, forecasts_path):
    """Those made while idle, each with the idle time that followed."""
    table = pd.read_csv(forecasts_path, usecols=["host", "time", *PROMISED_HORIZONS_S], dtype={"host": str})
    table["at_s"] = (pd.to_datetime(table.pop("time"), utc=True) - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1s")
    by_host = dict(iter(table.groupby("host")))
    parts = []
    for trace in read_hosts([trace_path], ReadOptions()):
        if (rows := by_host.get(trace.host)) is not None:
            history = trace.history
            rows = rows[history.state_at(rows["at_s"].to_numpy()) == IDLE].dropna()
            idle_s, censored = remaining_idle(history, rows["at_s"].to_numpy())
            parts.append(rows.assign(idle_s=idle_s, censored=censored, age_s=rows["at_s"] - history.born_s))
    return pd.concat(parts).sort_values("at_s", kind="stable", ignore_index=True)


def _publications(host, rows, random):
    """Each standing with its time. As in the collector, a spell that ends in `unknown` breaks its promises."""
    audit = HostAudit()
    blind = BlindSpots()
    published = ()
    published_at = 0
    judged = 0
    ends_at = math.inf
    for at_s, idle_s, *chances in rows[["at_s", "idle_s", *PROMISED_HORIZONS_S]].itertuples(index=False):
        if ends_at <= at_s:
            audit.saw_end(ends_at, blind)
        audit.saw_idle(at_s, math.inf, [*chances, math.nan], blind, random)
        ends_at = at_s + idle_s
        if audit.judged() > judged:
            judged = audit.judged()
            latest = audit.record()
            if at_s - published_at >= SMALL_CHANGES_PUBLISHED_EVERY_S or differs_enough(published, latest):
                published = latest
                published_at = at_s
                yield at_s, Standing(host=host, record=latest)


def _corrected(forecasts):
    """The corrected chances, whether each forecast's host was flagged, and how many standings were published."""
    random = Random(0)
    publications = [item for host, rows in forecasts.groupby("host") for item in _publications(host, rows, random)]
    publications.sort(key=lambda item: item[0], reverse=True)
    count = len(publications)
    standings = Standings()
    rows = forecasts["host"].map({host: standings.put(Standing(host=host)) for host in forecasts["host"].unique()})
    rows = rows.to_numpy()
    claims = forecasts[list(PROMISED_HORIZONS_S)].to_numpy()
    corrected = np.empty_like(claims)
    flagged = np.empty(len(claims), np.bool_)
    for at_s, now in forecasts.groupby("at_s").indices.items():
        while publications and publications[-1][0] <= at_s:
            standings.put(publications.pop()[1])
        flagged[now] = standings.columns["breaks_promises"][rows[now]]
        for column, horizon_s in enumerate(PROMISED_HORIZONS_S.values()):
            corrected[now, column] = corrected_chances(standings, rows[now], claims[now, column], horizon_s)
    return corrected, flagged, count


def _brier_ratios(forecasts, corrected, scored):
    for column, (name, horizon_s) in enumerate(PROMISED_HORIZONS_S.items()):
        survived = (forecasts["idle_s"] >= horizon_s).to_numpy()
        known = scored & (survived | ~forecasts["censored"].to_numpy())
        own = (forecasts[name].to_numpy() - survived)[known] ** 2
        yield ((corrected[:, column] - survived)[known] ** 2).sum() / own.sum()


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def main(files):
    print("| Trace | 15 min | 1 h | 4 h | 8 h | Worst, with the first 28 days | Flagged | Messages a host-day |")
    print("|---" * 8 + "|")
    for trace_path, forecasts_path in zip(files[::2], files[1::2], strict=True):
        forecasts = _idle_forecasts(trace_path, forecasts_path)
        corrected, flagged, messages = _corrected(forecasts)
        is_warm = (forecasts["age_s"] >= WARM_UP_S).to_numpy()
        ratios = " | ".join(f"{ratio:.4f}" for ratio in _brier_ratios(forecasts, corrected, is_warm))
        worst = max(_brier_ratios(forecasts, corrected, np.ones(len(forecasts), np.bool_)))
        host_days = (forecasts.groupby("host")["age_s"].max() + HOUR).sum() / DAY
        name = trace_path.name.partition(".")[0]
        print(f"| {name} | {ratios} | {worst:.4f} | {flagged.mean():.1%} | {messages / host_days:.1f} |", flush=True)


if __name__ == "__main__":
    main()
