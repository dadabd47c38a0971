"""Runs one workload under the baselines and under each model."""

from collections.abc import Callable
from dataclasses import dataclass

from idlecast.collector.replay.workload.alignment import aligned
from idlecast.collector.replay.workload.host_updates import FleetUpdates
from idlecast.collector.replay.workload.job_log import JobLog
from idlecast.collector.replay.workload.rules import ForecastRule, NightsRule, PresentHosts, ReactiveRule, Rule
from idlecast.collector.replay.workload.simulation import Simulation, Stretch, WorkloadOutcome
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE
from idlecast.runtime.errors import InputError


@dataclass(frozen=True)
class WorkloadOptions:
    suspend_s: float = 0
    min_chance: float = DEFAULT_MIN_CHANCE
    host_cores: int | None = None
    """By default, those of the widest job."""
    warm_up_s: int = 0
    keep_schedule: bool = False


@dataclass(frozen=True)
class WorkloadResults:
    options: WorkloadOptions
    log: JobLog
    """On the trace's dates."""
    moved_weeks: int
    hosts: int
    host_cores: int
    by_policy: dict[str, WorkloadOutcome]
    model: str | None
    """The first that has a survival curve. `schedule` is its own, if that was to be kept."""
    schedule: list[Stretch]


def _rules(fleet: FleetUpdates, options: WorkloadOptions) -> dict[str, Rule]:
    rules: dict[str, Rule] = {"reactive": ReactiveRule()}
    if options.suspend_s:
        rules["reactive+suspend"] = ReactiveRule()
    rules["nights"] = NightsRule()
    return rules | {model: ForecastRule(model, len(fleet.hosts), options.min_chance) for model in fleet.models}


def compare_policies(
    log: JobLog,
    fleet: FleetUpdates,
    options: WorkloadOptions,
    show_progress: Callable[[float], None] = lambda share: None,
) -> WorkloadResults:
    """Every policy but `reactive` suspends, if the options say so."""
    if not fleet.end_s:
        raise InputError("no host of the trace is ever idle, so no job could run; check --state")
    log, weeks = aligned(log, fleet.clocks[fleet.hosts[0]], fleet.start_s, fleet.end_s, options.warm_up_s)
    if not log.jobs:
        raise InputError("no job falls within the trace, even when moved by whole weeks; give a longer trace")
    cores = options.host_cores or max(job.cores for job in log.jobs)
    model = fleet.models[0] if fleet.models else None
    simulations = {
        name: Simulation(
            log.jobs,
            PresentHosts(len(fleet.hosts), cores),
            rule,
            suspend_s=0 if name == "reactive" else options.suspend_s,
            keep_schedule=options.keep_schedule and name == model,
        )
        for name, rule in _rules(fleet, options).items()
    }
    for day in fleet.days():
        for simulation in simulations.values():
            simulation.advance(day)
        show_progress(min((day["at_s"][-1] - fleet.start_s) / (fleet.end_s - fleet.start_s), 1))
    by_policy = {name: simulation.outcome(fleet.end_s) for name, simulation in simulations.items()}
    schedule = simulations[model].schedule if model else []
    return WorkloadResults(options, log, weeks, len(fleet.hosts), cores, by_policy, model, schedule)
