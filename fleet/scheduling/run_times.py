"""How long a job is likely to run, judged by the jobs that have ended. A time limit says little: most are generous.

The estimate is a distribution. It mixes the latest run times of the same user with the same limit, and a prior that
knows only the limit. The prior is all there is for a new user, and keeps a few short runs from proving too much.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import msgspec
import numpy as np

from idlecast.models.history import WEEK, Floats, Ints

LENGTHS_S = np.geomspace(10, WEEK, 72)
"""The lengths at which jobs and hosts are compared. Forecasts end at a week, so a longer job counts as a week."""
STEPS_S = np.diff(LENGTHS_S, prepend=0)
RUNS_KEPT = 20
MAX_RECORDS = 20_000

# The latest run weighs 1, and each earlier one this much of the next: users move on to other work.
_DECAY = 0.85
_RUN_WEIGHTS = [_DECAY**age for age in range(RUNS_KEPT)]
# The prior's three parts: the job fails early (log-uniform), ends at any time (uniform), or runs to its limit.
_LOG_UNIFORM_WEIGHT = 0.2
_UNIFORM_WEIGHT = 0.2
_LIMIT_WEIGHT = 0.3

JobKind = tuple[str, float, float]
"""A job's user, its limit, and the time that it has been seen to outlast."""

_Seconds = Annotated[float, msgspec.Meta(ge=0)]
_SavedRecord = tuple[str, _Seconds | None, list[_Seconds]]
"""The user, the limit (null for none) and the run times, oldest first."""


def _prior_weights(limits_s: Floats, ran_s: Floats) -> Floats:
    """A row for each job, without the limit itself."""
    is_within = limits_s[:, None] >= LENGTHS_S
    is_within[:, 0] = True
    log_uniform = is_within / is_within.sum(axis=1, keepdims=True)
    uniform = is_within * STEPS_S / (is_within @ STEPS_S)[:, None]
    weights: Floats = (_LOG_UNIFORM_WEIGHT * log_uniform + _UNIFORM_WEIGHT * uniform) * (ran_s[:, None] <= LENGTHS_S)
    return weights


def _add_runs(weights: Floats, rows: Ints, runs_s: Floats, run_weights: Floats) -> None:
    """Each run is shared between the two nearest of `LENGTHS_S`."""
    places = np.interp(runs_s, LENGTHS_S, np.arange(len(LENGTHS_S)))
    below = np.minimum(places.astype(np.int64), len(LENGTHS_S) - 2)
    share_above = places - below
    np.add.at(weights, (rows, below), run_weights * (1 - share_above))
    np.add.at(weights, (rows, below + 1), run_weights * share_above)


class RunTimes:
    """The latest run times for each user and limit. Past `MAX_RECORDS`, the one that is longest unused is forgotten."""

    def __init__(self) -> None:
        self._runs_s: dict[tuple[str, float], list[float]] = {}

    def record(self, user: str, limit_s: float, run_s: float) -> None:
        earlier_s = self._runs_s.pop((user, limit_s), [])
        self._runs_s[user, limit_s] = [*earlier_s, run_s][-RUNS_KEPT:]
        if len(self._runs_s) > MAX_RECORDS:
            del self._runs_s[next(iter(self._runs_s))]

    def length_chances(self, kinds: Sequence[JobKind]) -> Floats:
        """For each kind of job (rows), the chance that it needs each of `LENGTHS_S` (columns)."""
        rows: list[int] = []
        runs_s: list[float] = []
        run_weights: list[float] = []
        for row, (user, limit_s, _) in enumerate(kinds):
            past_s = self._runs_s.get((user, limit_s), [])
            rows += [row] * len(past_s)
            runs_s += reversed(past_s)
            run_weights += _RUN_WEIGHTS[: len(past_s)]
        limits_s, ran_s = np.array([kind[1:] for kind in kinds], np.float64).T
        weights = _prior_weights(limits_s, ran_s)
        _add_runs(weights, np.arange(len(kinds)), limits_s, np.full(len(kinds), _LIMIT_WEIGHT))
        is_possible = np.array(runs_s) >= ran_s[rows]
        _add_runs(weights, np.array(rows, np.int64), np.array(runs_s), is_possible * run_weights)
        chances: Floats = weights / weights.sum(axis=1, keepdims=True)
        return chances

    def to_json(self) -> bytes:
        records = self._runs_s.items()
        return msgspec.json.encode([(user, limit_s, runs_s) for (user, limit_s), runs_s in records])

    @classmethod
    def from_json(cls, saved: bytes) -> Self:
        """Raises ValueError if it is damaged."""
        try:
            records = msgspec.json.decode(saved, type=list[_SavedRecord])
        except msgspec.DecodeError as error:
            raise ValueError(f"the saved run times are damaged: {error}") from error
        run_times = cls()
        for user, limit_s, runs_s in records:
            for run_s in runs_s:
                run_times.record(user, math.inf if limit_s is None else limit_s, run_s)
        return run_times
