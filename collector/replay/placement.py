"""Simulates a coordinator: at each origin, the best-ranked tenth of the idle hosts gets a 4-hour job each."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from idlecast.collector.replay.scoring import StateOutcomes, survival_at
from idlecast.collector.traces.spill import RecordArray, SpillFile
from idlecast.models.contract import Columns
from idlecast.models.history import DAY, HOUR, Floats, History, Ints

JOB_S = 4 * HOUR
IDLE_HOSTS_PER_JOB = 10
# A smaller fleet is too small to take a tenth of. It places one job whenever there is a choice.
_MIN_LARGE_FLEET = 20
_MIN_HOSTS_FOR_A_CHOICE = 2
_SCORE_BITS = 32


class PolicyOutcome(NamedTuple):
    """A job uses one core, and all its work is wasted if it is interrupted."""

    jobs: int
    interrupted: float
    wasted_cpu_hours: float


def host_offers(
    history: History, origins_s: Ints, outcomes: StateOutcomes, forecasts: Mapping[str, Columns]
) -> RecordArray:
    """A record for each origin at which this host could take a job: how long it would run, and each policy's score."""
    scores = {name: survival_at(columns, JOB_S) for name, columns in forecasts.items() if "survival" in columns}
    scores["ten-day"] = forecasts["ten-day"]["fraction"]
    scores["longest-idle"] = history.age_at(origins_s).astype(float)
    scores["random"] = np.zeros(len(origins_s))  # all tie
    scores["oracle"] = outcomes.remaining_s.astype(float)

    rows = outcomes.survival_known(JOB_S)
    offers = np.empty(rows.sum(), [("at_s", "i8"), ("ran_s", "i2"), ("scores", [(name, "f4") for name in scores])])
    offers["at_s"] = origins_s[rows]
    offers["ran_s"] = np.minimum(outcomes.remaining_s[rows], JOB_S)
    for name, score in scores.items():
        offers["scores"][name] = np.abs(score[rows])  # -0.0 would upset the ranking by bits
    return offers


def _selection_probabilities(origin: Ints, scores: RecordArray, jobs: Ints) -> Floats:
    """Each offer's chance of a job, given the number of its origin and each origin's jobs.

    Hosts with equal scores share the jobs that are left, which is the mean over all ways to break the tie.
    """
    # The bits of a float that is not negative sort as the float does, so one integer sort ranks every origin.
    sort_keys = (origin << _SCORE_BITS) - scores.view(np.int32)
    offer_counts = np.bincount(origin)
    first_of_origin = np.cumsum(offer_counts) - offer_counts
    last_selected = first_of_origin + np.maximum(jobs, 1) - 1
    cutoff = np.sort(sort_keys)[last_selected][origin]
    better = sort_keys < cutoff
    tied = sort_keys == cutoff
    share_if_tied = (jobs - np.bincount(origin, better)) / np.bincount(origin, tied)
    probabilities: Floats = better + tied * share_if_tied[origin]
    return probabilities


class PlacementSimulation:
    """Takes offers a host at a time and runs them a day at a time, so that memory does not grow with the trace."""

    def __init__(self) -> None:
        self._offers_by_day: SpillFile | None = None
        self._hosts = 0

    def add_host(self, offers: RecordArray) -> None:
        if self._offers_by_day is None:
            self._offers_by_day = SpillFile(offers.dtype)
        self._offers_by_day.add(offers["at_s"] // DAY, offers)
        self._hosts += 1

    def run(self) -> dict[str, PolicyOutcome]:
        if self._offers_by_day is None:
            return {}
        min_offers = IDLE_HOSTS_PER_JOB if self._hosts >= _MIN_LARGE_FLEET else _MIN_HOSTS_FOR_A_CHOICE
        totals: dict[str, Floats] = {}
        for offers in self._offers_by_day.groups():
            _, origin, offer_counts = np.unique(offers["at_s"], return_inverse=True, return_counts=True)
            jobs = np.where(offer_counts >= min_offers, np.maximum(offer_counts // IDLE_HOSTS_PER_JOB, 1), 0)
            interrupted = offers["ran_s"] < JOB_S
            wasted_hours = interrupted * offers["ran_s"] / HOUR
            outcome_if_selected = np.array([np.ones(len(offers)), interrupted, wasted_hours])
            for policy in offers["scores"].dtype.names or ():
                selected = _selection_probabilities(origin, offers["scores"][policy], jobs)
                totals[policy] = totals.get(policy, 0) + outcome_if_selected @ selected
        return {
            policy: PolicyOutcome(round(placed), float(failed), float(wasted))
            for policy, (placed, failed, wasted) in totals.items()
            if placed
        }

    def close(self) -> None:
        if self._offers_by_day:
            self._offers_by_day.close()
