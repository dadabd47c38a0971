"""How long a job is likely to run, judged by the jobs that have ended. A time limit says little: most are generous."""

import math
from typing import Annotated, Self

import msgspec
import numpy as np

from idlecast.models.history import WEEK, Floats

LENGTHS_S = np.geomspace(10, WEEK, 72)
"""The lengths at which jobs and hosts are compared. Forecasts end at a week, so a longer job counts as a week."""
RUNS_KEPT = 9
MAX_RECORDS = 20_000

_Seconds = Annotated[float, msgspec.Meta(ge=0)]
_SavedRecord = tuple[str, _Seconds | None, list[_Seconds]]
"""The user, the limit (null for none) and the run times, oldest first."""


def _spread_over_lengths(runs_s: Floats) -> Floats:
    """Each run is shared between the two nearest of `LENGTHS_S`."""
    places = np.interp(runs_s, LENGTHS_S, np.arange(len(LENGTHS_S)))
    below = np.minimum(places.astype(np.int64), len(LENGTHS_S) - 2)
    share_above = places - below
    counts = np.bincount(below, 1 - share_above, len(LENGTHS_S)) + np.bincount(below + 1, share_above, len(LENGTHS_S))
    return counts / len(runs_s)


class RunTimes:
    """The latest run times for each user and limit. Past `MAX_RECORDS`, the one that is longest unused is forgotten."""

    def __init__(self) -> None:
        self._runs_s: dict[tuple[str, float], list[float]] = {}

    def record(self, user: str, limit_s: float, run_s: float) -> None:
        earlier_s = self._runs_s.pop((user, limit_s), [])
        self._runs_s[user, limit_s] = [*earlier_s, run_s][-RUNS_KEPT:]
        if len(self._runs_s) > MAX_RECORDS:
            del self._runs_s[next(iter(self._runs_s))]

    def length_chances(self, user: str, limit_s: float, ran_s: float) -> Floats:
        """The chance of each of `LENGTHS_S`, for a job that is known to need more than `ran_s`."""
        runs_s = [run_s for run_s in self._runs_s.get((user, limit_s), ()) if run_s >= ran_s]
        return _spread_over_lengths(np.array([*runs_s, limit_s]))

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
