"""Replays a fleet and adds up the hosts' results."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from idlecast.collector.replay import workers
from idlecast.collector.replay.custom_models import check_importable, is_custom
from idlecast.collector.replay.one_host import HostResult, ReplayOptions, replay_hosts
from idlecast.collector.replay.placement import PlacementSimulation, PolicyOutcome
from idlecast.collector.replay.queue.simulation import QueueOptions, QueueResults, QueueSimulation
from idlecast.collector.replay.scoring import MeanScores, ScoreSums, metric_meanings
from idlecast.collector.replay.workload.comparison import WorkloadResults
from idlecast.collector.traces.host import HostTrace
from idlecast.models.history import DAY

YEAR_S = 365.25 * DAY


@dataclass
class ReplaySummary:
    """`failed` has the cause for each host that was left out. Nothing else counts those hosts."""

    options: ReplayOptions
    hosts: int = 0
    span_s: int = 0
    scores: ScoreSums = field(default_factory=ScoreSums)
    placement: dict[str, PolicyOutcome] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    queue: QueueResults | None = None
    workload: WorkloadResults | None = None

    @property
    def host_years(self) -> float:
        return self.span_s / YEAR_S

    def table(self) -> MeanScores:
        """Each metric's mean over all scored origins, for each model and baseline."""
        failure_rates = {policy: outcome.interrupted / outcome.jobs for policy, outcome in self.placement.items()}
        table = self.scores.table() | {"jobs_4h_failed": failure_rates}
        return {metric: table[metric] for metric in metric_meanings(self.options.lengths_s) if table.get(metric)}


def replay_fleet(
    traces: Iterable[HostTrace],
    options: ReplayOptions,
    jobs: int = 1,
    scheduler: str | None = None,
    on_host: Callable[[HostResult], None] = lambda result: None,
) -> ReplaySummary:
    """The summary is the same to the last digit, wherever the work runs."""
    task = partial(replay_hosts, options)
    if scheduler is not None:
        custom_models = [name for name in options.models if is_custom(name)]
        check_worker = partial(check_importable, custom_models) if custom_models else None
        results = workers.on_dask(task, traces, scheduler, check_worker)
    elif jobs > 1:
        results = workers.in_local_processes(task, traces, jobs)
    else:
        results = workers.in_this_process(task, traces)

    summary = ReplaySummary(options)
    queue = QueueSimulation(options.queue or QueueOptions())
    with closing(results), closing(PlacementSimulation()) as simulation, closing(queue):
        for result in results:
            on_host(result)
            if result.error:
                summary.failed[result.host] = result.error
                continue
            summary.hosts += 1
            summary.span_s += result.span_s
            summary.scores += result.scores
            if result.offers is not None:
                simulation.add_host(result.offers)
            if result.openings is not None:
                queue.add_host(result.openings)
        summary.placement = simulation.run()
        summary.queue = queue.run() if options.queue else None
    return summary
