"""Takes openings a host at a time and runs them a day at a time, so that memory does not grow with the trace."""

from dataclasses import dataclass, field

from idlecast.collector.replay.queue.job_queue import JobQueue, QueueOutcome
from idlecast.collector.replay.queue.openings import Openings
from idlecast.collector.replay.queue.policies import ByForecast, Nights, Reactive
from idlecast.collector.traces.spill import SpillFile
from idlecast.fleet.assignment import QUEUE_MIN_CHANCE
from idlecast.models.history import DAY, HOUR

DEFAULT_LENGTHS_S = (HOUR, 4 * HOUR, 8 * HOUR)


@dataclass(frozen=True)
class QueueOptions:
    """`lengths_s` ascend. The first model with a survival curve is also run at each of `other_min_chances`."""

    lengths_s: tuple[int, ...] = DEFAULT_LENGTHS_S
    min_chance: float = QUEUE_MIN_CHANCE
    other_min_chances: tuple[float, ...] = ()


@dataclass(frozen=True)
class QueueResults:
    options: QueueOptions
    by_policy: dict[str, QueueOutcome] = field(default_factory=dict)
    model: str | None = None
    by_min_chance: dict[float, QueueOutcome] = field(default_factory=dict)
    """The outcomes of `model`, the first."""


class QueueSimulation:
    def __init__(self, options: QueueOptions) -> None:
        self._options = options
        self._by_day: list[SpillFile] = []
        """One for each part of `Openings`."""
        self._models: tuple[str, ...] = ()
        self._hosts = 0
        self._end_s = 0

    def add_host(self, openings: Openings) -> None:
        if not self._by_day:
            self._by_day = [SpillFile(records.dtype) for records in openings]
            self._models = openings.origins.dtype["chances"].names or ()
        for spill, given in zip(self._by_day, openings, strict=True):
            records = given.copy()
            records["host"] = self._hosts
            spill.add(records["at_s"] // DAY, records)
            self._end_s = int(records["until_s"].max(initial=self._end_s))
        self._hosts += 1

    def run(self) -> QueueResults:
        options = self._options
        if not self._by_day:
            return QueueResults(options)
        spells, origins = self._by_day
        by_policy = {}
        for name, rule in (("reactive", Reactive(self._queue())), ("nights", Nights(self._queue()))):
            for day in spells.groups():
                rule.serve(day)
            rule.serve_until(self._end_s)
            by_policy[name] = rule.queue.outcome()
        if not self._models:
            return QueueResults(options, by_policy)

        first_model = self._models[0]
        runs = [(model, options.min_chance) for model in self._models]
        runs += [(first_model, min_chance) for min_chance in options.other_min_chances]
        policies = {run: ByForecast(self._queue(), self._hosts, *run) for run in runs}
        for day in origins.groups():
            in_order = day[day["at_s"].argsort(kind="stable")]
            for policy in policies.values():
                policy.serve(in_order)
        outcomes = {run: policy.queue.outcome() for run, policy in policies.items()}
        by_policy |= {model: outcomes[model, options.min_chance] for model in self._models}
        by_min_chance = {chance: outcomes[model, chance] for model, chance in sorted(outcomes) if model == first_model}
        return QueueResults(options, by_policy, first_model, by_min_chance)

    def close(self) -> None:
        for spill in self._by_day:
            spill.close()

    def _queue(self) -> JobQueue:
        return JobQueue(self._options.lengths_s, self._hosts, self._end_s)
