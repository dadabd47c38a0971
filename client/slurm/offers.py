"""What the fleet says of each node's host. Nothing here needs Slurm."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from idlecast.fleet.belief import Verdict
from idlecast.fleet.chances import PLANNABLE, claimed_chances, correct, longest_jobs_s, planned_claims
from idlecast.fleet.job import Job
from idlecast.fleet.view import CONDITIONS, FleetView, has_condition
from idlecast.models.history import Bools, Floats, Ints
from idlecast.models.windows import MAX_START_S

SHORT_OF_MEMORY_BELOW = 0.1
"""The share of a host's memory that must stay available for a suspended job to keep its own."""


class Offer(NamedTuple):
    """With a `refusal` the node takes no new job. The verdict says what becomes of those that it has."""

    host: str | None
    verdict: Verdict
    refusal: str | None = None
    condition: str = "idle"
    is_short_of_memory: bool = False


def enrolled_hosts(view: FleetView) -> dict[str, str]:
    """By name, in lower case. Those that have never connected are among them."""
    with view.lock:
        standings = view.standings
        return {name.lower(): host for host, row in standings.rows.items() if (name := standings.names[row])}


def read_offers(view: FleetView, hosts: Mapping[str, str | None], verdicts: Mapping[str, Verdict]) -> dict[str, Offer]:
    """By node, given each node's host if it has one."""
    with view.lock:
        conditions = view.conditions(view.now_s()).tolist()
        has_curve = view.forecasts["has_curve"].tolist()
        is_stale = view.staleness() is not None
        offers = {}
        for node, host in hosts.items():
            verdict = verdicts[node]
            row = view.rows.get(host or "")
            if row is None:
                absence = "the host has not connected" if host else "no single host has this name"
                offers[node] = Offer(host, verdict, absence, "unknown")
                continue
            condition = CONDITIONS[conditions[row]]
            hardware = view.hardware[row]
            is_short = bool(hardware and hardware.free_memory_bytes < SHORT_OF_MEMORY_BELOW * hardware.memory_bytes)
            refusal = _refusal(verdict, condition, has_curve[row], is_stale)
            offers[node] = Offer(host, verdict, refusal, condition, is_short)
    return offers


def _refusal(verdict: Verdict, condition: str, has_curve: bool, is_stale: bool) -> str | None:
    if verdict is Verdict.FREE:
        return None if has_curve else "the host has no forecast yet"
    if verdict is not Verdict.TAKEN and (is_stale or condition == "idle"):
        return "the broker is out of reach, or only just back"
    return f"the host is {condition}"


class HostChances:
    """The audited chances of some hosts, numbered by their places in the list. One that has left the view has none."""

    def __init__(self, view: FleetView, hosts: Sequence[str | None]) -> None:
        self._view = view
        self._hosts = hosts

    def from_now(self, numbers: Ints, lengths_s: Floats) -> Floats:
        """A row for each of those hosts, and a column for each length."""
        view = self._view
        chances = np.zeros((len(self._hosts), len(lengths_s)))
        with view.lock:
            is_known, rows = self._rows()
            now_s = view.now_s()
            for column, length_s in enumerate(lengths_s.tolist()):
                claims = claimed_chances(view, rows, length_s, now_s, 0)
                chances[is_known, column] = correct(view, rows, claims, length_s)
        return chances[numbers]

    def longest_jobs_s(self, min_chance: float) -> list[float]:
        longest_s = np.zeros(len(self._hosts))
        with self._view.lock:
            is_known, rows = self._rows()
            longest_s[is_known] = longest_jobs_s(self._view, rows, min_chance, self._view.now_s())
        return list(longest_s.tolist())

    def best_later(self, start_in_s: float, length_s: float) -> float:
        """The best chance of any of them, for a job that starts that far ahead."""
        if start_in_s >= MAX_START_S:
            return 0
        view = self._view
        job = Job(duration_s=length_s, start=f"{max(start_in_s, 1):f}s")
        with view.lock:
            now_s = view.now_s()
            conditions = view.conditions(now_s)
            _, rows = self._rows()
            rows = rows[has_condition(conditions[rows], PLANNABLE)]
            claims = planned_claims(view, rows, conditions, job, now_s, 0).chances
            return float(correct(view, rows, claims, length_s).max(initial=0))

    def _rows(self) -> tuple[Bools, Ints]:
        rows = np.array([self._view.rows.get(host or "", -1) for host in self._hosts], np.int64)
        return rows >= 0, rows[rows >= 0]
