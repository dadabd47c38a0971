"""Reads the queue, and starts the jobs that the policy chooses."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from idlecast.client.live_fleet import LiveFleet
from idlecast.client.slurm import comments
from idlecast.client.slurm.cluster import YEAR_S, ClusterState, Reservation
from idlecast.client.slurm.commands import Slurm
from idlecast.client.slurm.evictions import STARTED, marks_by_job
from idlecast.client.slurm.fences import fences_by_node
from idlecast.client.slurm.job_records import JobRecords
from idlecast.client.slurm.jobs import JobKind, SlurmJob
from idlecast.client.slurm.needs import NodeFinder
from idlecast.client.slurm.offers import HostChances, Offer
from idlecast.client.slurm.passes import PATIENCE_S, PassRefusals, granting, passes_by_job, withdrawing
from idlecast.client.slurm.placing import Placing
from idlecast.client.slurm.settings import BridgeSettings
from idlecast.fleet.scheduling.policy import Policy
from idlecast.runtime.errors import Failure

log = logging.getLogger(__name__)

_STARTS_A_ROUND = 200
"""Slurm answers the guard between our commands, but ever more slowly as it has more jobs to launch."""
_EXPLAIN_EVERY_S = 60
_EXPLAIN_NEW_JOBS_EVERY_S = 10


class Dispatch(NamedTuple):
    script: list[str]
    comments: dict[str, list[str]]
    """Job ids by text."""

    def comment_commands(self) -> list[list[str]]:
        """In a script, scontrol would keep the quotes around a comment."""
        return [["update", f"jobid={','.join(ids)}", f"admincomment={text}"] for text, ids in self.comments.items()]


def _one_of_each_limited_kind(jobs: Iterable[SlurmJob], limited: set[JobKind]) -> Iterator[SlurmJob]:
    """One is enough to find out whether the limit still binds. More would keep other jobs off the nodes."""
    tried = set()
    for job in jobs:
        if job.kind not in tried:
            yield job
        if job.kind in limited:
            tried.add(job.kind)


class Dispatcher:
    """With `by_limit` it starts nothing, but still clears what an earlier bridge left."""

    def __init__(self, fleet: LiveFleet, slurm: Slurm, settings: BridgeSettings, books_memory: bool) -> None:
        self.awaited: dict[str, float] = {}
        """The nodes that jobs of other partitions or reservations wait for, each with the longest of their limits."""
        self._view = fleet.view
        self._fleet = fleet.name
        self._slurm = slurm
        self._settings = settings
        self._books_memory = books_memory
        self._records = JobRecords()
        self._refusals = PassRefusals()
        self._comments = comments.Comments()
        self._explanations: dict[str, str] = {}
        self._explained_at = -math.inf

    def learn_from_accounts(self) -> None:
        if self._settings.by_limit:
            return
        try:
            ended = self._slurm.accounts()
        except Failure as error:
            log.info("run times are learnt only from jobs that end from now on, as %s", error)
            return
        log.info("learnt the run times of %d jobs from sacct", len(ended))
        self._records.learn(ended)

    def step(self, offers: Mapping[str, Offer]) -> None:
        """`offers` has the nodes that are this bridge's."""
        if not offers:
            return
        dispatch = self.plan(offers)
        self._slurm.run_script(dispatch.script)
        for arguments in dispatch.comment_commands():
            self._slurm.change("scontrol", *arguments)
        self._comments.note_written(dispatch.comments)

    def clear(self, offers: Mapping[str, Offer]) -> None:
        """Takes back its passes, and a round's worth of comments. It starts no job after this."""
        self._settings = self._settings._replace(by_limit=True)
        self.step(offers)

    def plan(self, offers: Mapping[str, Offer]) -> Dispatch:
        # Jobs first: one that starts between the two readings is then counted twice, rather than not at all.
        queue = self._slurm.jobs("all")
        state = self._slurm.cluster()
        slurm_now_s = time.time()
        now_s = self._view.now_s()
        self._records.watch(queue, slurm_now_s, now_s)

        nodes = [state.nodes[name] for name in sorted(offers) if name in state.nodes]
        bookings = self._bookings(state)
        finder = NodeFinder(nodes, bookings.values(), slurm_now_s)
        partitions = frozenset(partition for node in nodes for partition in node.partitions)
        jobs = [job for job in queue if job.needs.partitions & partitions]
        ready = [job for job in jobs if job.waits_only_for_nodes(slurm_now_s)]
        self.awaited = self._awaited_by_others(ready, finder, bookings)

        idle = finder.numbered(
            node.name
            for node in nodes
            if node.takes_jobs and not (offers[node.name].refusal or node.name in self.awaited)
        )
        if self._settings.by_limit:
            idle = frozenset()
        policy = Policy(self._records.run_times, self._settings.min_chance)
        chances = HostChances(self._view, [offers[node.name].host for node in nodes])
        passes = passes_by_job(state, self._fleet)
        self._note_refusals(jobs, passes, state, slurm_now_s)
        avoided = self._refusals.in_force(state, slurm_now_s)
        placing = Placing(policy, finder, chances, idle, avoided, self._books_memory)
        script = self._withdrawals(queue, passes, finder, idle, placing, slurm_now_s)

        own = [job for job in jobs if self._settings.covers(job.needs.partitions)]
        marks = marks_by_job(state, self._fleet)
        texts = {job.id: comments.SUSPENDED for job in own if job.state == "SUSPENDED" and job.whole_id in marks}
        if not self._settings.by_limit:
            waiting = self._waiting(own, passes, slurm_now_s)
            limited = self._refusals.limited_kinds(slurm_now_s)
            for job in _one_of_each_limited_kind(waiting, limited):
                placing.add(job, self._records.pasts[job.id])
            script += self._grants(placing, finder, now_s)
            self._explain(placing, now_s)
            for job in waiting:
                texts[job.id] = comments.LIMITED if job.kind in limited else self._explanations.get(job.id, "")
        return Dispatch(script, self._comments.due(own, texts))

    def _bookings(self, state: ClusterState) -> dict[str, Reservation]:
        """Reservations that are not this bridge's."""
        fences = {fence.name for of_node in fences_by_node(state, self._fleet).values() for fence in of_node}
        own_prefixes = (f"idlecast.{self._fleet}.", "idlecast.bridge.")
        others = (held for held in state.reservations if held.name not in fences)
        return {held.name: held for held in others if not held.name.startswith(own_prefixes)}

    def _awaited_by_others(
        self, ready: Iterable[SlurmJob], finder: NodeFinder, bookings: Mapping[str, Reservation]
    ) -> dict[str, float]:
        """Those jobs are not ours to place. But a fence closes a node to every job, so it must make way for them."""
        longest_s: dict[frozenset[int], float] = defaultdict(float)
        for job in ready:
            if job.reservation in bookings:
                numbers = finder.numbered(bookings[job.reservation].nodes)
            elif not self._settings.covers(job.needs.partitions):
                numbers = finder.allowed(job.needs)
            else:
                continue
            longest_s[numbers] = max(longest_s[numbers], min(job.needs.limit_s, YEAR_S))
        shortest_first = sorted(longest_s.items(), key=lambda item: item[1])
        return {finder.nodes[number].name: limit_s for numbers, limit_s in shortest_first for number in numbers}

    def _note_refusals(
        self, jobs: Iterable[SlurmJob], passes: Mapping[str, Reservation], state: ClusterState, slurm_now_s: float
    ) -> None:
        for job in jobs:
            held = passes.get(job.id)
            if held is None or job.reservation != held.name or job.state != "PENDING":
                continue
            is_overdue = job.waits_only_for_nodes(slurm_now_s) and slurm_now_s - held.start_s >= PATIENCE_S
            if is_overdue or job.is_at_a_limit or job.fits_none_of_its_nodes:
                for name in held.nodes & state.nodes.keys():
                    self._refusals.note(job, state.nodes[name], slurm_now_s)

    def _withdrawals(
        self,
        queue: Iterable[SlurmJob],
        passes: Mapping[str, Reservation],
        finder: NodeFinder,
        idle: frozenset[int],
        placing: Placing,
        slurm_now_s: float,
    ) -> list[str]:
        """A pass stands only while its job can still use it, and then has its room booked."""
        attached = defaultdict(list)
        for job in queue:
            if job.reservation and job.state in ("PENDING", "COMPLETING", *STARTED):
                attached[job.reservation].append(job)
        script = []
        for job_id, held in passes.items():
            numbers = finder.numbered(held.nodes)
            if not numbers:  # another bridge's
                continue
            if any(job.state in ("SUSPENDED", "COMPLETING") for job in attached[held.name]):  # cannot be detached now
                continue
            holder = next((job for job in attached[held.name] if job.id == job_id), None)
            is_usable = numbers <= idle and slurm_now_s - held.start_s < PATIENCE_S
            is_wanted = holder and holder.waits_only_for_nodes(slurm_now_s)
            if not (holder and is_usable and is_wanted and placing.book(holder, numbers)):
                script += withdrawing(held, attached[held.name])
        return script

    def _waiting(self, own: list[SlurmJob], passes: Mapping[str, Reservation], slurm_now_s: float) -> list[SlurmJob]:
        """Oldest first. A heterogeneous job waits only if all of its components do."""
        not_waiting = {
            job.whole_id
            for job in own
            if job.reservation or job.id in passes or not job.waits_only_for_nodes(slurm_now_s)
        }
        waiting = [job for job in own if job.whole_id not in not_waiting]
        return sorted(waiting, key=lambda job: self._records.pasts[job.id].ready_s)

    def _grants(self, placing: Placing, finder: NodeFinder, now_s: float) -> list[str]:
        script = []
        granted: set[str] = set()
        for job, numbers in placing.choose(now_s):
            if len(granted) >= _STARTS_A_ROUND and job.whole_id not in granted:
                break
            granted.add(job.whole_id)
            names = [finder.nodes[number].name for number in numbers]
            log.debug("job %s may start on %s", job.id, ",".join(names))
            script += granting(job, names, self._fleet)
        return script

    def _explain(self, placing: Placing, now_s: float) -> None:
        has_news = not placing.narrow.keys() <= self._explanations.keys()
        if time.monotonic() - self._explained_at >= (_EXPLAIN_NEW_JOBS_EVERY_S if has_news else _EXPLAIN_EVERY_S):
            waits = placing.waits(now_s)
            self._explanations = {job_id: comments.explanation(wait) for job_id, wait in waits.items()}
            self._explained_at = time.monotonic() if waits else -math.inf
        for job_id, any_chance_in_s in placing.wide_waits_s(now_s).items():
            self._explanations[job_id] = comments.wide_explanation(any_chance_in_s)
