"""Places a batch of jobs: the longest first, each on the safest host that still has room for it.

A batch can take seconds, so it is placed in short steps, and the view may change between them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, islice
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from idlecast.fleet.booking import Booking
from idlecast.fleet.chances import are_extrapolated, checkpoint_intervals_s, claimed_chances, correct
from idlecast.fleet.job import DEFAULT_CHECKPOINT_COST_S, MAX_COUNT, Job
from idlecast.fleet.sizes import parse_size
from idlecast.fleet.view import CONDITION_CODES, FleetView
from idlecast.models.history import Bools, Floats, Ints
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

MAX_JOBS = MAX_COUNT
MAX_RUNNING = 1_000_000
QUEUE_MIN_CHANCE = 0.72
"""The default for a queue of jobs: `replay --queue` simulates it, and the Slurm bridge applies it."""
_MOST_RANKINGS = 12
"""Ranking a large fleet is the slow part, so a batch of more lengths than this shares rankings between like lengths."""
_MOST_PASSES = 3
_JOBS_A_STEP = 64
_TAG_FILTERS_KEPT = 64

_Item = TypeVar("_Item")
Turn = Callable[[], AbstractContextManager[object]]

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
    extrapolated: bool = False


@dataclass(frozen=True)
class Allocation:
    """`jobs` are in the order given, and `placed` of them have a host. The last three are as in `Placement`."""

    jobs: tuple[Assignment, ...]
    placed: int
    complete: bool
    stale_reason: str | None = None
    stale_s: float = 0


class _Terms(NamedTuple):
    """On which a job is placed. `host` is its number among those on offer."""

    host: int
    chance: float
    checkpoint_s: int
    extrapolated: bool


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


class _HostsOnOffer:
    """Those on offer when it was made, numbered from 0. It takes the view's lock for each look."""

    def __init__(self, view: FleetView) -> None:
        self._view = view
        with view.lock:
            self.stale = view.staleness()
            self._unheard_s = view.unheard_s(self.stale)
            self._now_s = view.now_s()
            self._rows = np.flatnonzero(self._are_on_offer())
            self.cores = view.forecasts["cores"][self._rows]
            self.free_bytes = view.forecasts["free_memory_bytes"][self._rows].astype(np.float64)
            self._standing_rows = view.standing_rows[self._rows]
            self._tag_set_numbers = view.standings.tag_set_numbers[self._standing_rows]
            self._ids_by_row = view.hosts.copy()
            self._names_by_standing_row = view.standings.names.copy()

    def __len__(self) -> int:
        return len(self._rows)

    def id_of(self, host: int) -> str:
        return self._ids_by_row[int(self._rows[host])]

    def name_of(self, host: int) -> str | None:
        return self._names_by_standing_row[int(self._standing_rows[host])]

    def number_of(self, id_or_name: str) -> int | None:
        return self._numbers.get(id_or_name.lower())

    def have_tags(self, tags: tuple[str, ...]) -> Bools:
        with self._view.lock:
            tag_sets = self._view.standings.tag_sets_with(tags)
        matches: Bools = tag_sets[self._tag_set_numbers] if tag_sets.any() else np.zeros(len(self), np.bool_)
        return matches

    def chances(self, hosts: Ints, durations_s: ArrayLike, longest_s: float) -> Floats:
        """The correction is that for the longest job, which is never milder than a shorter one's."""
        rows = self._rows[hosts]
        with self._view.lock:
            claims = claimed_chances(self._view, rows, durations_s, self._now_s, self._unheard_s)
            return correct(self._view, rows, claims, longest_s)

    def terms(self, hosts: Ints, durations_s: Floats, longest_s: float) -> list[_Terms]:
        chances = self.chances(hosts, durations_s, longest_s)
        view = self._view
        rows = self._rows[hosts]
        with view.lock:
            checkpoints_s = checkpoint_intervals_s(
                view, rows, durations_s, chances, DEFAULT_CHECKPOINT_COST_S, self._now_s, np.ones(len(rows), np.bool_)
            )
            extrapolated = are_extrapolated(view, rows, durations_s, self._now_s)
        return list(map(_Terms, *(column.tolist() for column in (hosts, chances, checkpoints_s, extrapolated))))

    def that_left(self, hosts: Iterable[int]) -> set[int]:
        """A host that has gone altogether may have passed its row on to another."""
        view = self._view
        with view.lock:
            are_on_offer = self._are_on_offer()
            rows = ((host, int(self._rows[host])) for host in hosts)
            return {host for host, row in rows if not are_on_offer[row] or view.hosts[row] != self._ids_by_row[row]}

    def _are_on_offer(self) -> Bools:
        view = self._view
        is_idle = view.conditions(view.now_s()) == CONDITION_CODES["idle"]
        are_on_offer: Bools = is_idle & view.forecasts["has_curve"][: len(is_idle)]
        return are_on_offer

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """By name in lower case, and by id."""
        names = map(self._names_by_standing_row.__getitem__, self._standing_rows.tolist())
        ids = map(self._ids_by_row.__getitem__, self._rows.tolist())
        by_name = {name.lower(): number for number, name in enumerate(names) if name}
        return by_name | {host: number for number, host in enumerate(ids)}


def _booking_of(on_offer: _HostsOnOffer, running: Sequence[RunningJob]) -> Booking:
    free_cores = on_offer.cores.copy()
    for job in running:
        if job.host and (host := on_offer.number_of(job.host)) is not None:
            free_cores[host] -= job.cores
    return Booking(
        free_cores=free_cores,
        chances_of=lambda hosts, duration_s: on_offer.chances(hosts, duration_s, duration_s),
        free_bytes=on_offer.free_bytes.copy(),
        have_tags=lru_cache(_TAG_FILTERS_KEPT)(on_offer.have_tags),
    )


def _book_group(on_offer: _HostsOnOffer, booking: Booking, jobs: Sequence[Job], turn: Turn) -> dict[int, _Terms]:
    """By index in `jobs`, from one ranking for the first job's length, which is the longest."""
    longest_s = jobs[0].duration_s
    with turn():
        ranking = booking.rank(longest_s, min(job.min_cores for job in jobs))
        runs_of_alike = [(job, list(alike)) for job, alike in groupby(range(len(jobs)), key=jobs.__getitem__)]
    booked: dict[int, int] = {}
    for step in _steps(runs_of_alike):
        with turn():
            for job, indices in step:
                shunned = [host for host in map(on_offer.number_of, job.exclude) if host is not None]
                booked.update(zip(indices, booking.book(ranking, job, len(indices), shunned), strict=False))
    with turn():
        hosts = np.array(list(booked.values()), np.int64)
        terms = on_offer.terms(hosts, np.array([jobs[index].duration_s for index in booked], np.float64), longest_s)
    return dict(zip(booked, terms, strict=True))


def _steps(jobs: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
    return (jobs[start : start + _JOBS_A_STEP] for start in range(0, len(jobs), _JOBS_A_STEP))


def _book_all(on_offer: _HostsOnOffer, booking: Booking, jobs: Sequence[Job], turn: Turn) -> dict[int, _Terms]:
    """By each placed job's place in the list."""
    waiting = sorted(range(len(jobs)), key=lambda place: (-jobs[place].duration_s, -jobs[place].min_cores))
    placed: dict[int, _Terms] = {}
    for _ in range(_MOST_PASSES):
        # A job that was judged by a longer one's chances may yet fit by its own.
        to_try_again = []
        for group in _length_groups(jobs, waiting):
            booked = _book_group(on_offer, booking, [jobs[place] for place in group], turn)
            for index, place in enumerate(group):
                if index in booked:
                    placed[place] = booked[index]
                elif jobs[place].duration_s < jobs[group[0]].duration_s:
                    to_try_again.append(place)
        waiting = to_try_again
    return placed


def assign(
    view: FleetView, given: Iterable[Any], running: Any = (), *, complete: bool = True, turn: Turn = nullcontext
) -> Allocation:
    """Each job is a duration or a mapping like `JobRequest`. `running` lists jobs, or maps hosts to cores in use.

    Each step runs within a `turn`, by which the caller lets other work go between them.
    """
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError('the jobs must be a list, such as [{"duration": "4h", "cores": 2}]')
    given = list(islice(given, MAX_JOBS + 1))
    if len(given) > MAX_JOBS:
        raise InputError(f"a batch has at most {MAX_JOBS:,} jobs; send the rest later, with these as running")
    parsed: list[tuple[str | int, Job]] = []
    for step in _steps(range(len(given))):
        with turn():
            parsed += [_parse_job(place, given[place]) for place in step]
    running_jobs = _parse_running(running)
    with turn():
        on_offer = _HostsOnOffer(view)
    placed = _book_all(on_offer, _booking_of(on_offer, running_jobs), [job for _, job in parsed], turn)
    left = on_offer.that_left({terms.host for terms in placed.values()})
    no_room = "no host on offer has room for it and passes its filters" if len(on_offer) else "no host is on offer"

    def assignment_of(place: int) -> Assignment:
        job_id, job = parsed[place]
        if place not in placed:
            return Assignment(job_id, job.duration_s, job.min_cores, reason=no_room)
        host, chance, checkpoint_s, extrapolated = placed[place]
        if host in left:
            return Assignment(job_id, job.duration_s, job.min_cores, reason="its host has just left; ask again")
        where = on_offer.id_of(host), on_offer.name_of(host)
        return Assignment(
            job_id, job.duration_s, job.min_cores, *where, chance, checkpoint_s, extrapolated=extrapolated
        )

    assignments: list[Assignment] = []
    for step in _steps(range(len(parsed))):
        with turn():
            assignments += map(assignment_of, step)
    with_host = sum(assignment.host is not None for assignment in assignments)
    return Allocation(tuple(assignments), with_host, complete and on_offer.stale is None, *(on_offer.stale or ()))
