"""The losses of one host's forecasts, as sums that add up over hosts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from idlecast.models.contract import (
    HOUR_CHANCES,
    HOUR_INDICATORS,
    LOAD_STEPS,
    SAFE_RISK,
    SURVIVAL_HORIZONS_S,
    Columns,
)
from idlecast.models.history import DAY, HOUR, IDLE, SLOT_S, UNKNOWN, Bools, Floats, History, Ints
from idlecast.models.hours import AVAILABLE, hours_from
from idlecast.models.promises import remaining_idle

HORIZONS_S = {"15m": 900, "1h": HOUR, "4h": 4 * HOUR, "8h": 8 * HOUR}
CALIBRATION_BINS = 10
METRICS = {
    "state_error": "share of hours whose likeliest state was wrong",
    "state_brier": "Brier score of the three hour states",
    "fraction_mse": "squared error of the hour's idle fraction",
    "intervals_mse": "squared error of the number of idle intervals",
    "mean_interval_s_mse": "squared error of their mean length in seconds",
    **{f"brier_{name}": f"Brier score of staying idle for {name}" for name in HORIZONS_S},
    "safe_coverage": f"share of safe times reached; the aim is {1 - SAFE_RISK:g}",
    "safe_pinball_s": "pinball loss of the safe time in seconds",
    "jobs_4h_failed": "share of 4h jobs interrupted on the best-ranked hosts",
    **{
        f"{column}_{loss}": meaning.format(column.removeprefix("load_"))
        for column in LOAD_STEPS
        for loss, meaning in (
            ("mse", "squared error of the load in percent, {} ahead"),
            ("coverage", "share of loads inside the interval, {} ahead; the aim is 0.9"),
        )
    },
}

Table = dict[str, dict[str, float]]


class Window(NamedTuple):
    """The origins that are scored, by the host's age."""

    from_s: float
    until_s: float = float("inf")

    def holds(self, ages_s: Ints) -> Bools:
        return (ages_s >= self.from_s) & (ages_s < self.until_s)


@dataclass
class Tally:
    """`losses` holds [sum, count] by metric and model. `calibration` holds, by event and model, three rows with a
    column for each bin of promised chance: the forecasts, the sum of their chances, and how many came true. A load
    counts as a share of full load."""

    losses: dict[tuple[str, str], Floats] = field(default_factory=dict)
    calibration: dict[tuple[str, str], Floats] = field(default_factory=dict)
    scored: int = 0

    def add_loss(self, metric: str, model: str, losses: Floats | Bools) -> None:
        if len(losses):
            self.losses[metric, model] = np.array([losses.sum(), len(losses)], np.float64)

    def add_chances(self, event: str, model: str, chances: Floats, happened: Floats | Bools) -> None:
        if len(chances):
            bins = np.clip((chances * CALIBRATION_BINS).astype(np.int64), 0, CALIBRATION_BINS - 1)
            sums = [np.bincount(bins, weights, CALIBRATION_BINS) for weights in (None, chances, happened)]
            self.calibration[event, model] = np.array(sums, np.float64)

    def __iadd__(self, other: Self) -> Self:
        for ours, theirs in ((self.losses, other.losses), (self.calibration, other.calibration)):
            for key, sums in theirs.items():
                ours[key] = ours.get(key, 0) + sums
        self.scored += other.scored
        return self

    def table(self) -> Table:
        """The mean of each metric for each model that gave its part."""
        table: Table = {metric: {} for metric in METRICS}
        for (metric, model), (total, count) in self.losses.items():
            table[metric][model] = float(total / count)
        return {metric: row for metric, row in table.items() if row}


def survival_at(columns: Columns, horizon_s: int) -> Floats:
    return columns["survival"][:, SURVIVAL_HORIZONS_S.index(horizon_s)]


class StateTruth:
    """What a host did after each origin. An origin is scored if the hours before and after it were observed."""

    def __init__(self, history: History, origins_s: Ints, window: Window) -> None:
        self.hours = hours_from(history, origins_s)
        observed = self.hours.known & hours_from(history, origins_s - HOUR).known
        self.scored = observed & window.holds(origins_s - history.born_s)
        self.remaining_s, self._censored = remaining_idle(history, origins_s)

    def judged(self, horizon_s: int) -> Bools:
        """The scored origins at which the host was idle, and its fate over the horizon is known."""
        return self.scored & (self.remaining_s > 0) & ~(self._censored & (self.remaining_s < horizon_s))

    def score(self, forecasts: Mapping[str, Columns]) -> Tally:
        tally = Tally(scored=int(self.scored.sum()))
        for model, columns in forecasts.items():
            self._score_hour(tally, model, columns)
            self._score_spell(tally, model, columns)
        return tally

    def _score_hour(self, tally: Tally, model: str, columns: Columns) -> None:
        rows = self.scored
        if HOUR_CHANCES[0] in columns:
            chances, state = np.array([columns[name][rows] for name in HOUR_CHANCES]), self.hours.state[rows]
            tally.add_loss("state_error", model, chances.argmax(0) != state)
            tally.add_loss("state_brier", model, ((chances - (state == np.arange(3)[:, None])) ** 2).sum(0))
            tally.add_chances("p_available", model, chances[AVAILABLE], state == AVAILABLE)
        for name in HOUR_INDICATORS:
            if name in columns:
                tally.add_loss(f"{name}_mse", model, (columns[name] - getattr(self.hours, name))[rows] ** 2)

    def _score_spell(self, tally: Tally, model: str, columns: Columns) -> None:
        if "survival" in columns:
            for name, horizon_s in HORIZONS_S.items():
                rows = self.judged(horizon_s)
                chances, lasted = survival_at(columns, horizon_s)[rows], self.remaining_s[rows] >= horizon_s
                tally.add_loss(f"brier_{name}", model, (chances - lasted) ** 2)
                tally.add_chances(f"survive_{name}", model, chances, lasted)
        if "safe_s" in columns:
            rows = self.judged(DAY)
            spare_s = np.minimum(self.remaining_s[rows], DAY) - np.minimum(columns["safe_s"][rows], DAY)
            tally.add_loss("safe_coverage", model, spare_s >= 0)
            tally.add_loss("safe_pinball_s", model, spare_s * (SAFE_RISK - (spare_s < 0)))


def score_load(history: History, origins_s: Ints, window: Window, forecasts: Mapping[str, Columns]) -> Tally:
    """An origin is scored if its own slot was observed and the farthest target lies within the trace."""
    percent = history.load.percent
    slots = origins_s // SLOT_S - history.load.first_slot
    inside = (slots >= 0) & (slots + max(LOAD_STEPS.values()) < len(percent))
    rows = np.flatnonzero(inside & window.holds(slots * SLOT_S))
    rows = rows[np.isfinite(percent[slots[rows]])]
    tally = Tally(scored=len(rows))
    for name, steps in LOAD_STEPS.items():
        known = rows[np.isfinite(percent[slots[rows] + steps])]
        truth = percent[slots[known] + steps]
        for model, columns in forecasts.items():
            tally.add_loss(f"{name}_mse", model, (columns[name][known] - truth) ** 2)
            tally.add_chances(name, model, columns[name][known] / 100, truth / 100)
            if f"{name}_low" in columns:
                covered = (columns[f"{name}_low"][known] <= truth) & (truth <= columns[f"{name}_high"][known])
                tally.add_loss(f"{name}_coverage", model, covered)
    return tally


def idle_share(history: History) -> float:
    """Of the observed time."""
    spans_s = np.diff(np.append(history.times_s, history.end_s))
    by_state_s = np.bincount(history.states, spans_s, 4)
    return float(by_state_s[IDLE] / max(by_state_s[:UNKNOWN].sum(), 1))
