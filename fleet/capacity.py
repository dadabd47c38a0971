"""The idle cores that a fleet can expect in each of the next 48 hours."""

from dataclasses import dataclass

import numpy as np

from idlecast.fleet.view import CONDITION_CODES, FleetView
from idlecast.models.contract import OUTLOOK_HOURS
from idlecast.models.history import HOUR

_PRESENT = [CONDITION_CODES[name] for name in ("idle", "busy", "off", "unknown")]
_AWAY = [CONDITION_CODES[name] for name in ("stopped", "lost", "expired")]
_CHUNK_ROWS = 4096  # what is copied at a time stays in the processor's cache


@dataclass(frozen=True)
class CapacityHour:
    """The hour from `start`. `cores` and `hosts` count those whose outlook reaches it."""

    start: int
    idle_cores: float
    cores: float
    hosts: int


def capacity(view: FleetView) -> tuple[CapacityHour, ...]:
    """A host that is away still counts, by its last outlook, from the second hour to that outlook's end."""
    with view.lock:
        now_s = view.now_s()
        conditions = view.conditions(now_s)
        forecasts = view.forecasts
        outlooks = view.outlooks
    # Read without the lock: a forecast that arrives meanwhile moves a sum by one host at most.
    rows = np.flatnonzero(np.isin(conditions, _PRESENT + _AWAY) & forecasts["has_outlook"][: len(conditions)])
    ages_h = (now_s - forecasts["issued_at"][rows]) / HOUR
    is_current = (ages_h > -1) & (ages_h < OUTLOOK_HOURS)
    rows = rows[is_current]
    ages_h = np.maximum(ages_h[is_current], 0)
    whole_ages_h = ages_h.astype(np.int8)
    host_cores = forecasts["cores"][rows]
    # An hour from now lies across two of an outlook's hours, an earlier and a later one.
    later_share = ages_h - whole_ages_h
    weights = np.stack([host_cores * (1 - later_share), host_cores * later_share]).astype(np.float32)

    idle_cores = np.zeros(OUTLOOK_HOURS)
    cores = np.zeros(OUTLOOK_HOURS)
    hosts = np.zeros(OUTLOOK_HOURS, np.int64)
    # Hosts of one age in hours, which are all present or all away, are added up together.
    groups = 2 * whole_ages_h + np.isin(conditions[rows], _AWAY)
    for group in np.flatnonzero(np.bincount(groups)).tolist():
        age_h, is_away = divmod(group, 2)
        members = np.flatnonzero(groups == group)
        earlier, later = _weighted_sums(outlooks, rows[members], weights[:, members])
        by_outlook_hour = earlier + np.append(later[1:], later[-1])
        first_h = 1 if is_away else 0
        reach_h = OUTLOOK_HOURS - age_h
        idle_cores[first_h:reach_h] += by_outlook_hour[age_h + first_h :]
        cores[:reach_h] += host_cores[members].sum()
        hosts[:reach_h] += len(members)
    return tuple(
        CapacityHour(int(now_s) + h * HOUR, round(float(idle_cores[h]), 2), round(float(cores[h]), 2), int(hosts[h]))
        for h in range(OUTLOOK_HOURS)
    )


def _weighted_sums(outlooks: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of these rows' outlooks, for each row of `weights`."""
    sums = np.zeros((len(weights), OUTLOOK_HOURS))
    for first in range(0, len(rows), _CHUNK_ROWS):
        chunk = slice(first, first + _CHUNK_ROWS)
        sums += weights[:, chunk] @ outlooks.take(rows[chunk], axis=0)
    return sums
