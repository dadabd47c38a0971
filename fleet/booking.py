"""The rule of `assign` and of `replay --queue`: each job goes to the safest host that still has room for it.

Hosts are numbered from 0. The caller books the longest jobs first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from idlecast.fleet.chances import ROUNDING
from idlecast.fleet.job import Job
from idlecast.models.history import Bools, Floats, Ints

_HOSTS_AT_A_TIME = 256
_SLACK_CORES = 1e-9


@dataclass
class RankedHosts:
    """Hosts by their falling chance for one length of job."""

    hosts: Ints
    risks: Floats
    """Minus each chance, so that they ascend."""
    first_with_room: dict[object, int] = field(default_factory=dict)
    """By kind of job. Room only shrinks, so hosts that one job found too full need no second look."""
    most_cores: Floats | None = None
    most_bytes: Floats | None = None
    """The most that any host up to each rank had free, when a long search last failed."""


def _first_large_enough(ranking: RankedHosts, job: Job) -> int:
    """No host before this rank has room. Else each of many jobs of different sizes would search the whole fleet."""
    if ranking.most_cores is None or ranking.most_bytes is None:
        return 0
    return int(
        max(ranking.most_cores.searchsorted(job.min_cores), ranking.most_bytes.searchsorted(job.min_memory_bytes))
    )


class Booking:
    """What is left of each host. `free_bytes` and `have_tags` are needed only for jobs that ask for memory or tags."""

    def __init__(
        self,
        free_cores: Floats,
        chances_of: Callable[[Ints, float], Floats],
        free_bytes: Floats | None = None,
        have_tags: Callable[[tuple[str, ...]], Bools] | None = None,
    ) -> None:
        self._free_cores = free_cores + _SLACK_CORES
        self._free_bytes = np.zeros(len(free_cores)) if free_bytes is None else free_bytes
        self._chances_of = chances_of
        self._have_tags = have_tags

    def rank(self, duration_s: float, least_cores: float) -> RankedHosts:
        with_room = (self._free_cores >= least_cores).nonzero()[0]
        risks = -self._chances_of(with_room, duration_s)
        order = risks.argsort(kind="stable")
        return RankedHosts(with_room[order], risks[order])

    def book(self, ranking: RankedHosts, job: Job, copies: int, excluded: Sequence[int] = ()) -> list[int]:
        """A host for each copy of the job, or for as many as fit."""
        kind = job.min_cores, job.min_memory_bytes, job.tags
        if job.tags and not (self._have_tags and self._have_tags(job.tags).any()):
            return []
        if kind not in ranking.first_with_room:
            ranking.first_with_room[kind] = _first_large_enough(ranking, job)
        rank = first_rank = ranking.first_with_room[kind]
        safe_enough = int(ranking.risks.searchsorted(-max(job.min_chance, ROUNDING), "right"))
        booked: list[int] = []
        size = _HOSTS_AT_A_TIME
        while len(booked) < copies and rank < safe_enough:
            hosts = ranking.hosts[rank : min(rank + size, safe_enough)]
            room = self._room(job, hosts, copies - len(booked))
            if rank == ranking.first_with_room[kind]:
                ranking.first_with_room[kind] = rank + (int((room > 0).argmax()) if room.any() else len(hosts))
            if excluded:
                room[np.isin(hosts, excluded)] = 0
            booked += hosts.repeat(room)[: copies - len(booked)].tolist()
            rank += len(hosts)
            size *= 2
        if not booked and not job.tags and rank - first_rank > _HOSTS_AT_A_TIME:
            ranking.most_cores = np.maximum.accumulate(self._free_cores[ranking.hosts])
            ranking.most_bytes = np.maximum.accumulate(self._free_bytes[ranking.hosts])
        if booked:
            np.subtract.at(self._free_cores, booked, job.min_cores)
            if job.min_memory_bytes:
                np.subtract.at(self._free_bytes, booked, job.min_memory_bytes)
        return booked

    def _room(self, job: Job, hosts: Ints, wanted: int) -> Ints:
        """How many copies each host can hold, up to the number wanted."""
        room = self._free_cores[hosts] / job.min_cores
        if job.min_memory_bytes:
            room = np.minimum(room, self._free_bytes[hosts] / job.min_memory_bytes)
        if job.tags and self._have_tags:
            room *= self._have_tags(job.tags)[hosts]
        return np.minimum(np.maximum(room, 0), wanted).astype(np.int64)
