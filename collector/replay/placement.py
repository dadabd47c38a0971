"""Simulates a coordinator: at each origin, the best-ranked tenth of the idle hosts gets a 4-hour job each."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from idlecast.collector.replay.scoring import StateTruth, survival_at
from idlecast.collector.traces.spill import RecordArray, SpillFile
from idlecast.models.contract import Columns
from idlecast.models.history import DAY, HOUR, Floats, History, Ints

JOB_S = 4 * HOUR
ONE_IN = 10


class Placed(NamedTuple):
    """A job uses one core, and all its work is wasted if it is interrupted."""

    jobs: int
    interrupted: float
    wasted_cpu_hours: float


def offers(history: History, origins_s: Ints, truth: StateTruth, forecasts: Mapping[str, Columns]) -> RecordArray:
    """A record for each origin at which this host could take a job, with its merit in the eyes of each policy."""
    merits = {name: survival_at(columns, JOB_S) for name, columns in forecasts.items() if "survival" in columns}
    merits |= {"ten-day": forecasts["ten-day"]["fraction"], "longest-idle": history.age_at(origins_s).astype(float)}
    merits |= {"random": np.zeros(len(origins_s)), "oracle": truth.remaining_s.astype(float)}
    rows = truth.judged(JOB_S)
    records = np.empty(rows.sum(), [("at_s", "i8"), ("ran_s", "i2"), ("merit", [(name, "f4") for name in merits])])
    records["at_s"], records["ran_s"] = origins_s[rows], np.minimum(truth.remaining_s[rows], JOB_S)
    for name, merit in merits.items():
        records["merit"][name] = np.abs(merit[rows])
    return records


def _chances_of_a_job(origin: Ints, merit: RecordArray, jobs: Ints) -> Floats:
    """Hosts of equal merit share the jobs that are left, which is the mean over all ways to break the tie."""
    # The bits of a float that is not negative sort as the float does, so one integer sort ranks every origin.
    keys = (origin << 32) - merit.view(np.int32)
    offered = np.bincount(origin)
    last_taken = np.sort(keys)[np.cumsum(offered) - offered + np.maximum(jobs, 1) - 1][origin]
    better, tied = keys < last_taken, keys == last_taken
    share = (jobs - np.bincount(origin, better)) / np.bincount(origin, tied)
    chances: Floats = better + tied * share[origin]
    return chances


class Placement:
    """Takes offers a host at a time and plays them a day at a time, so that memory does not grow with the trace."""

    def __init__(self) -> None:
        self._spill: SpillFile | None = None
        self._hosts = 0

    def add(self, host_offers: RecordArray) -> None:
        self._spill = self._spill or SpillFile(host_offers.dtype)
        self._spill.add(host_offers["at_s"] // DAY, host_offers)
        self._hosts += 1

    def play(self) -> dict[str, Placed]:
        """A fleet too small to take a tenth of places one job, whenever there is a choice."""
        fewest = ONE_IN if self._hosts >= 2 * ONE_IN else 2
        totals: dict[str, Floats] = {}
        for day in self._spill.groups() if self._spill else ():
            _, origin, offered = np.unique(day["at_s"], return_inverse=True, return_counts=True)
            jobs = np.where(offered >= fewest, np.maximum(offered // ONE_IN, 1), 0)
            failed = day["ran_s"] < JOB_S
            costs = np.array([np.ones(len(day)), failed, failed * day["ran_s"] / HOUR])
            for name in day["merit"].dtype.names or ():
                totals[name] = totals.get(name, 0) + costs @ _chances_of_a_job(origin, day["merit"][name], jobs)
        return {name: Placed(round(sums[0]), *sums[1:].tolist()) for name, sums in totals.items() if sums[0]}

    def close(self) -> None:
        if self._spill:
            self._spill.close()
