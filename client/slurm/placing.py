"""Puts Slurm's queue and nodes to the policy, and its answer into Slurm's terms.

The policy places jobs of one node. A *wide* job, which needs several or is heterogeneous, gets empty nodes that each
give it the chance that the policy asks, for its whole time limit.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache

import numpy as np

from idlecast.client.slurm.job_records import JobPast
from idlecast.client.slurm.jobs import JobKind, Needs, SlurmJob
from idlecast.client.slurm.needs import NodeFinder
from idlecast.client.slurm.offers import HostChances
from idlecast.fleet.scheduling.policy import ANY_CHANCE_AFTER_S, IdleHosts, Policy, WaitingJob
from idlecast.fleet.scheduling.waits import Wait, explain_waits
from idlecast.models.history import WEEK

_MIB = 2**20

Choice = list[tuple[SlurmJob, list[int]]]
"""Jobs, each with the numbers of its nodes."""


class Placing:
    """One round. Nodes have the finder's numbers, and only the `idle` ones get jobs."""

    def __init__(
        self,
        policy: Policy,
        finder: NodeFinder,
        chances: HostChances,
        idle: Collection[int],
        avoided: Mapping[JobKind, list[str]],
        books_memory: bool,
    ) -> None:
        self.narrow: dict[str, SlurmJob] = {}
        """The waiting jobs of one node, by id."""
        self._wide: dict[str, list[SlurmJob]] = defaultdict(list)
        """The others, by the whole job's id, oldest first."""
        self._policy = policy
        self._finder = finder
        self._chances = chances
        self._idle = np.array(sorted(idle), np.int64)
        self._avoided = avoided
        self._books_memory = books_memory
        self._oldest_narrow_s = math.inf
        self._wide_as_waiting: dict[str, WaitingJob] = {}
        self._free_cpus = np.array([node.free_cpus for node in finder.nodes], np.float64)
        self._free_mib = np.array([node.free_memory_mib for node in finder.nodes], np.float64)
        self._hosts_and_cores = cache(self._find_hosts_and_cores)
        self._chances_for = cache(lambda length_s: chances.from_now(self._idle, np.array([length_s]))[:, 0])

    def book(self, job: SlurmJob, numbers: Collection[int]) -> bool:
        """Sets aside what the job will take there. False if there is no room."""
        rows = list(numbers)
        if self._takes_whole_nodes(job.needs) or len(rows) > 1:
            if not all(self._is_empty(number) for number in rows):
                return False
            self._free_cpus[rows] = 0
        elif self._free_cpus[rows[0]] >= job.needs.cpus and self._free_mib[rows[0]] >= job.needs.memory_mib:
            self._free_cpus[rows] -= job.needs.cpus
            self._free_mib[rows] -= job.needs.memory_mib
        else:
            return False
        return True

    def add(self, job: SlurmJob, past: JobPast) -> None:
        """Oldest first."""
        hosts, cores, is_wide = self._hosts_and_cores(job.kind)
        memory_bytes = job.needs.memory_mib * _MIB
        waiting = WaitingJob(
            job.id, job.user, past.ready_s, job.needs.limit_s, cores, memory_bytes, hosts, past.ran_s, past.evicted_s
        )
        if is_wide or job.id != job.whole_id:
            self._wide[job.whole_id].append(job)
            self._wide_as_waiting[job.id] = waiting
        else:
            self.narrow[job.id] = job
            self._oldest_narrow_s = min(self._oldest_narrow_s, past.ready_s)
            self._policy.add(waiting)

    def choose(self, now_s: float) -> Choice:
        """A wide job goes first if it is older than all others, or overdue. Otherwise it would never find room."""

        def goes_first(job: WaitingJob) -> bool:
            return job.submitted_s <= self._oldest_narrow_s or self._policy.asked_chance(job, now_s) == 0

        chosen = self._choose_wide(goes_first, now_s, holds_back=True)
        for start in self._policy.start_jobs(self._idle_hosts(), now_s):
            if self.book(job := self.narrow.pop(start.job.id), [start.host]):
                chosen.append((job, [start.host]))
        return chosen + self._choose_wide(lambda job: not goes_first(job), now_s, holds_back=False)

    def waits(self, now_s: float) -> dict[str, Wait]:
        """Of the jobs of one node that `choose` left."""
        return explain_waits(self._policy, self._idle_hosts(), now_s, self._chances.best_later)

    def wide_waits_s(self, now_s: float) -> dict[str, float]:
        """For the wide jobs that `choose` left, the time until they are asked no chance."""
        left = (self._wide_as_waiting[job.id] for components in self._wide.values() for job in components)
        return {job.id: job.untried_since_s + ANY_CHANCE_AFTER_S - now_s for job in left}

    def _idle_hosts(self) -> IdleHosts:
        nodes = [self._finder.nodes[number] for number in self._idle.tolist()]
        return IdleHosts(
            numbers=self._idle,
            cores=np.array([node.cpus for node in nodes], np.float64),
            free_cores=self._free_cpus[self._idle],
            memory_bytes=np.array([node.memory_mib * _MIB for node in nodes], np.float64),
            free_memory_bytes=self._free_mib[self._idle] * _MIB,
            chances=self._chances.from_now,
        )

    def _takes_whole_nodes(self, needs: Needs) -> bool:
        """Where Slurm books memory, a job that names no amount gets it all."""
        return needs.is_exclusive or (self._books_memory and not needs.memory_mib)

    def _is_empty(self, number: int) -> bool:
        return bool(self._free_cpus[number] >= self._finder.nodes[number].cpus)

    def _find_hosts_and_cores(self, kind: JobKind) -> tuple[frozenset[int], int, bool]:
        """And whether the job is too wide for any one of them."""
        finder = self._finder
        needs = kind.needs
        hosts = finder.allowed(needs)
        sizes = [cpus for cpus in finder.cpu_counts(hosts) if cpus >= needs.cpus]
        if avoided := self._avoided.get(kind):
            hosts -= finder.numbered(avoided)
        if needs.nodes > 1 or (needs.may_spread and not sizes):
            return hosts, needs.cpus, True
        if not (sizes and self._takes_whole_nodes(needs)):
            return hosts, needs.cpus, False
        if len(sizes) > 1:  # the smallest size fills only the smallest nodes
            hosts = frozenset(host for host in hosts if finder.nodes[host].cpus == sizes[0] or self._is_empty(host))
        return hosts, sizes[0], False

    def _choose_wide(self, is_due: Callable[[WaitingJob], bool], now_s: float, *, holds_back: bool) -> Choice:
        chosen: Choice = []
        failed = set()
        for whole_id, components in list(self._wide.items()):
            first = self._wide_as_waiting[components[0].id]
            asked = self._policy.asked_chance(first, now_s)
            kind = (first.user, round(asked, 2), *(job.needs for job in components))
            if kind in failed or not is_due(first):
                continue
            choice = self._nodes_for(components, asked)
            numbers = [number for _, nodes in choice for number in nodes]
            is_ready = bool(numbers) and all(map(self._is_empty, numbers))
            if is_ready or holds_back:
                self._free_cpus[numbers] = 0
            if is_ready:
                chosen += choice
                del self._wide[whole_id]
            else:
                failed.add(kind)
        return chosen

    def _nodes_for(self, components: Sequence[SlurmJob], asked: float) -> Choice:
        """The emptiest that would do, and of those the safest. Nothing unless every component has enough."""
        choice: Choice = []
        taken: set[int] = set()
        for job in components:
            chances = self._chances_for(min(job.needs.limit_s, WEEK))
            allowed = self._wide_as_waiting[job.id].hosts or frozenset()
            required = self._finder.numbered(job.needs.required_nodes)
            ranked = sorted(
                (number not in required, not self._is_empty(number), -chance, number)
                for number, chance in zip(self._idle.tolist(), chances.tolist(), strict=True)
                if chance >= asked and number in allowed and number not in taken
            )
            numbers = self._enough_of([number for *_, number in ranked], job.needs)
            if not numbers:
                return []
            choice.append((job, numbers))
            taken.update(numbers)
        return choice

    def _enough_of(self, numbers: list[int], needs: Needs) -> list[int]:
        cpus = 0
        memory_mib = 0
        for count, number in enumerate(numbers, 1):
            cpus += self._finder.nodes[number].cpus
            memory_mib += self._finder.nodes[number].memory_mib
            if count >= needs.nodes and cpus >= needs.cpus and memory_mib >= needs.memory_mib:
                return numbers[:count]
        return []
