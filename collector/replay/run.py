"""Replays a fleet and adds up the hosts' results."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from idlecast.collector.replay import workers
from idlecast.collector.replay.one_host import HostResult, Plan, replay_hosts
from idlecast.collector.replay.placement import Placed, Placement
from idlecast.collector.replay.scoring import METRICS, Table, Tally
from idlecast.collector.traces.host import HostTrace


@dataclass
class Summary:
    plan: Plan
    hosts: int = 0
    span_s: int = 0
    tally: Tally = field(default_factory=Tally)
    placed: dict[str, Placed] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)

    @property
    def host_years(self) -> float:
        return self.span_s / (365.25 * 86400)

    def table(self) -> Table:
        """Each metric's mean over all scored origins, for each model and baseline."""
        jobs = {name: placed.interrupted / placed.jobs for name, placed in self.placed.items()}
        table = self.tally.table() | {"jobs_4h_failed": jobs}
        return {metric: table[metric] for metric in METRICS if table.get(metric)}


def replay_fleet(
    traces: Iterable[HostTrace],
    plan: Plan,
    jobs: int = 1,
    scheduler: str | None = None,
    on_host: Callable[[HostResult], None] = lambda result: None,
) -> Summary:
    """The summary is the same to the last digit, wherever the work runs."""
    work = partial(replay_hosts, plan)
    if scheduler is not None:
        results = workers.on_dask(work, traces, scheduler)
    else:
        results = workers.in_local_processes(work, traces, jobs) if jobs > 1 else workers.in_this_process(work, traces)
    summary = Summary(plan)
    with closing(results), closing(Placement()) as placement:
        for result in results:
            on_host(result)
            if result.error:
                summary.failed[result.host] = result.error
                continue
            summary.hosts += 1
            summary.span_s += result.span_s
            summary.tally += result.tally
            if result.offers is not None:
                placement.add(result.offers)
        summary.placed = placement.play()
    return summary
