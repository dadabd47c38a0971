"""What a coordinator asks for, and which hosts pass its filters."""

import fnmatch
import math
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from idlecast.fleet.names import check_tags
from idlecast.fleet.replicas import DEFAULT_CORRELATION
from idlecast.fleet.view import FleetView
from idlecast.models.deadlines import MAX_DEADLINE_S
from idlecast.models.history import DAY, MINUTE, Bools, Ints
from idlecast.models.windows import MAX_START_S
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import InputError
from idlecast.runtime.start_times import parse_start

DEFAULT_COUNT = 10
MAX_COUNT = 10_000
MAX_DURATION_S = 30 * DAY
DEFAULT_CHECKPOINT_COST_S = 60.0
BEST = "best"
_JUST_PAST_S = MINUTE
"""A start this recent means now: it was the present when it was typed, or the two clocks differ."""


@dataclass(frozen=True)
class Job:
    """What is asked for. With `replicas_for`, `count` is the most copies to make.

    With `deadline_s` it may be suspended. With `start`, which is `BEST` or text for `parse_start`, it runs unbroken
    from then. With neither it runs unbroken from now.
    """

    duration_s: float
    count: int | None = None
    min_chance: float = 0
    min_cores: float = 0
    label: str | None = None
    replicas_for: float | None = None
    correlation: float = DEFAULT_CORRELATION
    checkpoint_cost_s: float = DEFAULT_CHECKPOINT_COST_S
    tags: tuple[str, ...] = ()
    min_memory_bytes: float = 0
    exclude: tuple[str, ...] = ()
    deadline_s: float | None = None
    start: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tags", check_tags(self.tags))
        for holds, rule in (
            (0 < self.duration_s <= MAX_DURATION_S, "the duration must be above zero and at most 30 days"),
            (self.count is None or 1 <= self.count <= MAX_COUNT, f"the count must be from 1 to {MAX_COUNT}"),
            (0 <= self.min_chance <= 1, "the least chance must be from 0 to 1"),
            (0 <= self.min_cores < math.inf, "the least number of cores must be 0 or more"),
            (0 <= self.min_memory_bytes <= 2**53, "the least memory must be from 0 to 8192T"),
            (self.label is None or len(self.label) <= 200, "the label must be at most 200 characters long"),
            (self.replicas_for is None or 0 < self.replicas_for < 1, "the replicas' chance must be between 0 and 1"),
            (0 <= self.correlation <= 1, "the correlation must be from 0 to 1"),
            (0 < self.checkpoint_cost_s <= DAY, "the checkpoint cost must be above zero and at most a day"),
            (len(self.exclude) <= MAX_COUNT, f"at most {MAX_COUNT} hosts may be excluded"),
            (self.deadline_s is None or self.start is None, "give a deadline or a start, not both"),
            (self.deadline_s is None or self.deadline_s <= MAX_DEADLINE_S, "the deadline must be at most 7 days away"),
            (
                self.deadline_s is None or self.deadline_s >= self.duration_s,
                "the deadline is shorter than the job; give one that is at least the duration",
            ),
        ):
            if not holds:
                raise InputError(rule)
        if self.start is not None and not self.wants_best_start:
            parse_start(self.start, DAY)  # whether it is in range depends on the fleet's clock

    @property
    def wants_best_start(self) -> bool:
        return self.start is not None and self.start.strip().lower() == BEST

    def wait_s(self, now_s: float) -> float:
        """The time until a start that is given as a time; 0 for any other job."""
        if self.start is None or self.wants_best_start:
            return 0
        wait_s = parse_start(self.start, now_s) - now_s
        if wait_s < -_JUST_PAST_S:
            raise InputError(f"the start lies {format_duration(-wait_s)} in the past; write it like 22:00, 6h or best")
        if wait_s > MAX_START_S:
            raise InputError(f"the start is {format_duration(wait_s)} away; forecasts reach starts within 48 hours")
        return max(wait_s, 0)


def rows_of(view: FleetView, hosts: Collection[str]) -> dict[str, int]:
    """For each of these ids or enrolled names that is in the view."""
    rows = {host: view.rows[host] for host in hosts if host in view.rows}
    names = {host.lower(): host for host in hosts if host not in rows}
    for host, standing_row in view.standings.rows.items() if names else ():
        name = view.standings.names[standing_row]
        if name and name.lower() in names and host in view.rows:
            rows[names[name.lower()]] = view.rows[host]
    return rows


def passing_rows(view: FleetView, job: Job, among: Bools) -> Ints:
    """The rows that are `among` those wanted and pass the job's filters."""
    forecasts = view.forecasts[: len(among)]
    passes = among.copy()
    passes[list(rows_of(view, job.exclude).values())] = False
    if job.min_cores:
        passes &= forecasts["cores"] >= job.min_cores
    if job.min_memory_bytes:
        passes &= forecasts["free_memory_bytes"] >= job.min_memory_bytes
    if job.tags:
        passes &= view.standings.have_tags(job.tags)[view.standing_rows[: len(passes)]]
    rows = np.flatnonzero(passes)
    if job.label is None:
        return rows
    only_stars_are_wild = re.sub(r"[\[?]", r"[\g<0>]", job.label)
    pattern = re.compile(fnmatch.translate(only_stars_are_wild), re.IGNORECASE)
    labels = view.labels
    return np.array([row for row in rows.tolist() if (label := labels[row]) and pattern.match(label)], np.int64)
