"""Places a batch of jobs: the longest first, each on the safest host that still has room for it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from idlecast.fleet.chances import ROUNDING, checkpoint_interval_s, claimed_chances, correct
from idlecast.fleet.job import DEFAULT_CHECKPOINT_COST_S, MAX_COUNT, Job, rows_of
from idlecast.fleet.sizes import parse_size
from idlecast.fleet.view import CONDITION_CODES, FleetView
from idlecast.models.history import Floats, Ints
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

MAX_JOBS = MAX_COUNT
MAX_RUNNING = 1_000_000
_MOST_RANKINGS = 12
"""Ranking a large fleet is the slow part, so a batch of more lengths than this shares rankings between like lengths."""
_MOST_PASSES = 3
_HOSTS_AT_A_TIME = 512
_SLACK_CORES = 1e-9

Cores = Annotated[float, msgspec.Meta(gt=0, le=65536)]


class JobRequest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`duration` is seconds or text such as "4h", and `min_memory` bytes or text such as "8G"."""

    duration: str | float
    cores: Cores = 1
    id: Annotated[str, msgspec.Meta(max_length=200)] | int | None = None
    min_chance: float = 0
    min_memory: str | float = 0
    tags: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()


class RunningJob(msgspec.Struct, frozen=True):
    """Other fields are ignored, so that an earlier answer's assignments can be given as they are."""

    host: str | None
    cores: Annotated[float, msgspec.Meta(ge=0, le=65536)] = 1


@dataclass(frozen=True)
class Assignment:
    """`id` is the job's, or else its place in the list. A job with no `host` has a `reason`."""

    id: str | int
    duration_s: float
    cores: float
    host: str | None = None
    name: str | None = None
    chance: float | None = None
    checkpoint_s: int | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Allocation:
    """`jobs` are in the order given, and `placed` of them have a host. The last three are as in `Placement`."""

    jobs: tuple[Assignment, ...]
    placed: int
    complete: bool
    stale_reason: str | None = None
    stale_s: float = 0


def _parse_job(place: int, given: Any) -> tuple[str | int, Job]:
    try:
        request = msgspec.convert(given if isinstance(given, Mapping | JobRequest) else {"duration": given}, JobRequest)
        duration = request.duration
        memory = request.min_memory
        job = Job(
            duration_s=parse_duration(duration) if isinstance(duration, str) else duration,
            min_chance=request.min_chance,
            min_cores=request.cores,
            min_memory_bytes=parse_size(memory) if isinstance(memory, str) else memory,
            tags=request.tags,
            exclude=request.exclude,
        )
    except (msgspec.ValidationError, InputError) as error:
        raise InputError(f"job {place}, counting from 0: {str(error)[:300]}") from None
    return place if request.id is None else request.id, job


def _parse_running(running: Any) -> list[RunningJob]:
    if isinstance(running, Mapping):
        running = [{"host": host, "cores": cores} for host, cores in running.items()]
    try:
        jobs = msgspec.convert(list(islice(running, MAX_RUNNING + 1)), list[RunningJob], from_attributes=True)
    except (msgspec.ValidationError, TypeError) as error:
        raise InputError(f"running: {str(error)[:300]}; give each job's host and cores") from None
    if len(jobs) > MAX_RUNNING:
        raise InputError(f"running has over {MAX_RUNNING:,} jobs; add up the cores of each host")
    return jobs


def _length_groups(jobs: Sequence[Job], waiting: list[int]) -> Iterator[list[int]]:
    """`waiting` is sorted, longest first. It is cut where the lengths differ or, if many do, at equal ratios."""
    lengths_s = sorted({jobs[place].duration_s for place in waiting})
    if len(lengths_s) > _MOST_RANKINGS:
        lengths_s = np.geomspace(lengths_s[0], lengths_s[-1], _MOST_RANKINGS + 1)[1:-1].tolist()
    group_of = np.searchsorted(lengths_s, [jobs[place].duration_s for place in waiting]).tolist()
    for _, group in groupby(zip(group_of, waiting, strict=True), key=lambda pair: pair[0]):
        yield [place for _, place in group]


class _Booking:
    """The hosts on offer, and what is left of each. Its arrays have an entry for each of `rows`."""

    def __init__(self, view: FleetView, unheard_s: float) -> None:
        self._view = view
        self._now_s = view.now_s()
        self._unheard_s = unheard_s
        forecasts = view.forecasts[: len(view.hosts)]
        self.rows = np.flatnonzero((view.conditions(self._now_s) == CONDITION_CODES["idle"]) & forecasts["has_curve"])
        self.free_cores: Floats = forecasts["cores"][self.rows] + _SLACK_CORES
        self._free_bytes = forecasts["free_memory_bytes"][self.rows].astype(np.float64)
        self._tag_matches: dict[tuple[str, ...], np.ndarray] = {}

    def take_off(self, running: Sequence[RunningJob]) -> None:
        rows = rows_of(self._view, {job.host for job in running if job.host})
        used = np.zeros(len(self._view.hosts))
        for job in running:
            if job.host in rows:
                used[rows[job.host]] += job.cores
        self.free_cores -= used[self.rows]

    def _chances(self, hosts: Ints, durations_s: ArrayLike, longest_s: float) -> Floats:
        """The correction is that for the longest job, which is never milder than a shorter one's."""
        rows = self.rows[hosts]
        claims = claimed_chances(self._view, rows, durations_s, self._now_s, self._unheard_s)
        return correct(self._view, rows, claims, longest_s)

    def book(self, jobs: Sequence[Job], excluded: Mapping[str, int]) -> dict[int, tuple[int, float]]:
        """Rows and chances by index in `jobs`, from one ranking for the first job's length, which is the longest."""
        longest_s = jobs[0].duration_s
        with_room = np.flatnonzero(self.free_cores >= min(job.min_cores for job in jobs))
        chances = self._chances(with_room, longest_s, longest_s)
        order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances >= ROUNDING)]
        ranked = with_room[order]
        # Room only shrinks, so the hosts that one job found too full need no second look for the next of its kind.
        first_with_room: dict[object, int] = {}
        booked: dict[int, int] = {}
        for index, job in enumerate(jobs):
            kind = job.min_cores, job.min_memory_bytes, job.tags
            rank = self._next_fit(job, ranked, first_with_room.get(kind, 0))
            first_with_room[kind] = rank
            excluded_rows = {excluded[host] for host in job.exclude if host in excluded}
            while rank < len(ranked) and self.rows[ranked[rank]] in excluded_rows:
                rank = self._next_fit(job, ranked, rank + 1)
            if rank < len(ranked) and chances[order[rank]] >= job.min_chance:
                booked[index] = ranked[rank]
                self.free_cores[ranked[rank]] -= job.min_cores
                self._free_bytes[ranked[rank]] -= job.min_memory_bytes
        hosts = np.array(list(booked.values()), np.int64)
        own_chances = self._chances(hosts, [jobs[index].duration_s for index in booked], longest_s)
        return dict(zip(booked, zip(self.rows[hosts].tolist(), own_chances.tolist(), strict=True), strict=True))

    def _next_fit(self, job: Job, ranked: Ints, rank: int) -> int:
        """The first rank from this one whose host has room and the tags; `len(ranked)` if none has."""
        size = _HOSTS_AT_A_TIME
        while rank < len(ranked):
            hosts = ranked[rank : rank + size]
            fits = self.free_cores[hosts] >= job.min_cores
            if job.min_memory_bytes:
                fits &= self._free_bytes[hosts] >= job.min_memory_bytes
            if job.tags:
                fits &= self._has_tags(job.tags)[hosts]
            if fits.any():
                return rank + int(fits.argmax())
            rank += size
            size *= 2
        return len(ranked)

    def _has_tags(self, tags: tuple[str, ...]) -> np.ndarray:
        if tags not in self._tag_matches:
            self._tag_matches[tags] = self._view.standings.have_tags(tags)[self._view.standing_rows[self.rows]]
        return self._tag_matches[tags]


def _book_all(view: FleetView, booking: _Booking, jobs: Sequence[Job]) -> dict[int, tuple[int, float]]:
    """By each placed job's place in the list."""
    excluded = rows_of(view, {host for job in jobs for host in job.exclude})
    waiting = sorted(range(len(jobs)), key=lambda place: (-jobs[place].duration_s, -jobs[place].min_cores))
    placed: dict[int, tuple[int, float]] = {}
    for _ in range(_MOST_PASSES):
        # A job that was judged by a longer one's chances may yet fit by its own.
        to_try_again = []
        for group in _length_groups(jobs, waiting):
            booked = booking.book([jobs[place] for place in group], excluded)
            for index, place in enumerate(group):
                if index in booked:
                    placed[place] = booked[index]
                elif jobs[place].duration_s < jobs[group[0]].duration_s:
                    to_try_again.append(place)
        waiting = to_try_again
    return placed


def assign(view: FleetView, given: Iterable[Any], running: Any = (), *, complete: bool = True) -> Allocation:
    """Each job is a duration or a mapping like `JobRequest`. `running` lists jobs, or maps hosts to cores in use."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError('the jobs must be a list, such as [{"duration": "4h", "cores": 2}]')
    given = list(islice(given, MAX_JOBS + 1))
    if len(given) > MAX_JOBS:
        raise InputError(f"a batch has at most {MAX_JOBS:,} jobs; send the rest later, with these as running")
    parsed = [_parse_job(place, job) for place, job in enumerate(given)]
    running_jobs = _parse_running(running)
    with view.lock:
        stale = view.staleness()
        booking = _Booking(view, view.unheard_s(stale))
        booking.take_off(running_jobs)
        placed = _book_all(view, booking, [job for _, job in parsed])
        reason = (
            "no host on offer has room for it and passes its filters" if len(booking.rows) else "no host is on offer"
        )
        assignments = []
        for place, (job_id, job) in enumerate(parsed):
            if place not in placed:
                assignments.append(Assignment(job_id, job.duration_s, job.min_cores, reason=reason))
                continue
            row, chance = placed[place]
            name = view.standings.names[view.standing_rows[row]]
            checkpoint_s = checkpoint_interval_s(chance, job.duration_s, DEFAULT_CHECKPOINT_COST_S)
            assignments.append(
                Assignment(job_id, job.duration_s, job.min_cores, view.hosts[row], name, chance, checkpoint_s)
            )
    return Allocation(tuple(assignments), len(placed), complete and stale is None, *(stale or ()))
