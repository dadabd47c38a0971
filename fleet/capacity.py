"""The idle cores that a fleet can expect in each of the next 48 hours."""

from dataclasses import dataclass

import numpy as np

from idlecast.fleet.view import CODE, FleetView
from idlecast.models.contract import OUTLOOK_HOURS
from idlecast.models.history import HOUR

_COUNTED = [CODE[name] for name in ("idle", "busy", "off", "unknown", "stopped", "lost", "expired")]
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
    idle_cores, cores, hosts = np.zeros((3, OUTLOOK_HOURS))
    with view.lock:
        now_s = view.now_s()
        standings, forecasts, outlooks = view.standings(now_s), view.forecasts, view.outlooks
    # Read without the lock: a forecast that arrives meanwhile moves a sum by one host at most.
    rows = np.flatnonzero(np.isin(standings, _COUNTED) & forecasts["has_outlook"][: len(standings)])
    ages_h = (now_s - forecasts["issued_at"][rows]) / HOUR
    current = (ages_h > -1) & (ages_h < OUTLOOK_HOURS)
    rows, ages_h = rows[current], np.maximum(ages_h[current], 0)
    whole_h = ages_h.astype(np.int8)
    weights = forecasts["cores"][rows]
    # An hour from now lies across two of the outlook's hours.
    shares = np.stack([weights * (1 - ages_h + whole_h), weights * (ages_h - whole_h)]).astype(np.float32)
    groups = 2 * whole_h + (standings[rows] > CODE["unknown"])
    for group in np.flatnonzero(np.bincount(groups)).tolist():
        age_h, away = divmod(group, 2)
        members = np.flatnonzero(groups == group)
        earlier, later = sum(
            (shares[:, part] @ outlooks.take(rows[part], axis=0) for part in _chunks(members)),
            np.zeros((2, OUTLOOK_HOURS)),
        )
        reach = OUTLOOK_HOURS - age_h
        idle_cores[away:reach] += (earlier + np.append(later[1:], later[-1]))[age_h + away :]
        cores[:reach] += weights[members].sum()
        hosts[:reach] += len(members)
    return tuple(
        CapacityHour(int(now_s) + h * HOUR, round(float(idle_cores[h]), 2), round(float(cores[h]), 2), int(hosts[h]))
        for h in range(OUTLOOK_HOURS)
    )


def _chunks(members: np.ndarray) -> list[np.ndarray]:
    return [members[first : first + _CHUNK_ROWS] for first in range(0, len(members), _CHUNK_ROWS)]
