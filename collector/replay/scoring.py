"""The losses of one host's forecasts, as sums that add up over hosts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from idlecast.collector.replay.plan_forecasts import SCORED_DEADLINES_S, WINDOW_STARTS_S
from idlecast.models.contract import (
    CHANCE_DIGITS,
    HOUR_CHANCES,
    HOUR_INDICATORS,
    LOAD_STEPS,
    SAFE_RISK,
    SURVIVAL_HORIZONS_S,
    Columns,
)
from idlecast.models.curve import HOSTS_AT_A_TIME, Curves
from idlecast.models.curve_rows import curve_rows
from idlecast.models.history import (
    BUSY,
    DAY,
    HOUR,
    IDLE,
    MINUTE,
    OFF,
    SLOT_S,
    STATE_NAMES,
    Bools,
    Floats,
    History,
    Ints,
)
from idlecast.models.hours import AVAILABLE, hours_from
from idlecast.models.promises import remaining_idle

HORIZONS_S = {"15m": 15 * MINUTE, "1h": HOUR, "4h": 4 * HOUR, "8h": 8 * HOUR}
LENGTHS_S = {f"{hours}h": hours * HOUR for hours in (3, 6, 12, 20, 48, 72)}
"""Of jobs that end between or beyond the curve's ten horizons. These are always scored."""
SAFE_TIME_CAP_S = DAY
CALIBRATION_BINS = 10
MERIT_BINS = 1000
ADMITTING_RULE = "ten-day"
"""It accepts a job whose merit is at least a half. Every other model accepts as many, by its own merits."""


def _plan_metrics() -> dict[str, str]:
    metrics = {}
    for name in SCORED_DEADLINES_S:
        metrics[f"idle_{name}_pinball_h"] = f"pinball loss of five quantiles of the idle hours within {name}"
        metrics[f"idle_{name}_q05_coverage"] = f"share of 5% quantiles reached within {name}; the aim is 0.95"
    for name, start_s in WINDOW_STARTS_S.items():
        metrics[f"{name}_brier"] = f"Brier score of being idle for the 4h that start in {start_s // HOUR}h"
    for name in SCORED_DEADLINES_S:
        metrics[f"deadline_{name}_missed"] = f"share of accepted jobs that miss a deadline of {name}"
    return metrics


def _load_metrics() -> dict[str, str]:
    metrics = {}
    for column in LOAD_STEPS:
        horizon = column.removeprefix("load_")
        metrics[f"{column}_mse"] = f"squared error of the load in percent, {horizon} ahead"
        metrics[f"{column}_coverage"] = f"share of loads inside the interval, {horizon} ahead; the aim is 0.9"
    return metrics


def metric_meanings(lengths_s: Mapping[str, float]) -> dict[str, str]:
    """The meaning of each metric, in the table's order. `lengths_s` are any more lengths of job, by name."""
    all_lengths_s = {**HORIZONS_S, **LENGTHS_S, **lengths_s}
    return {
        "state_error": "share of hours whose likeliest state was wrong",
        "state_brier": "Brier score of the three hour states",
        "fraction_mse": "squared error of the hour's idle fraction",
        "intervals_mse": "squared error of the number of idle intervals",
        "mean_interval_s_mse": "squared error of their mean length in seconds",
        **{
            f"brier_{name}": f"Brier score of staying idle for {name}"
            for name in sorted(all_lengths_s, key=all_lengths_s.__getitem__)
        },
        "safe_coverage": f"share of safe times reached; the aim is {1 - SAFE_RISK:g}",
        "safe_pinball_s": "pinball loss of the safe time in seconds",
        "jobs_4h_failed": "share of 4h jobs interrupted on the best-ranked hosts",
        **_plan_metrics(),
        **_load_metrics(),
    }


METRICS = metric_meanings({})

MeanScores = dict[str, dict[str, float]]
"""By metric, then by model."""


class ScoringWindow(NamedTuple):
    """The origins that are scored, by the host's age."""

    from_s: float
    until_s: float = math.inf

    def contains(self, ages_s: Ints) -> Bools:
        return (ages_s >= self.from_s) & (ages_s < self.until_s)


@dataclass
class ScoreSums:
    losses: dict[tuple[str, str], Floats] = field(default_factory=dict)
    """By metric and model: the sum of the losses, and their count."""
    calibration: dict[tuple[str, str], Floats] = field(default_factory=dict)
    """By event and model, with a column for each bin of forecast probability. The three rows are the number of
    forecasts, the sum of their probabilities, and how many came true. A load counts as a share of full load."""
    offers: dict[tuple[str, str], Floats] = field(default_factory=dict)
    """By metric and model, with a column for each bin of merit: the number of jobs, and how many would be late."""
    scored: int = 0
    """The number of origins."""

    def record_losses(self, metric: str, model: str, losses: Floats | Bools) -> None:
        if len(losses):
            self.losses[metric, model] = np.array([losses.sum(), len(losses)], np.float64)

    def record_calibration(self, event: str, model: str, chances: Floats, happened: Floats | Bools) -> None:
        if len(chances):
            bins = np.clip((chances * CALIBRATION_BINS).astype(np.int64), 0, CALIBRATION_BINS - 1)
            counts = np.bincount(bins, minlength=CALIBRATION_BINS)
            forecast_sums = np.bincount(bins, chances, CALIBRATION_BINS)
            observed_sums = np.bincount(bins, happened, CALIBRATION_BINS)
            self.calibration[event, model] = np.array([counts, forecast_sums, observed_sums], np.float64)

    def record_offers(self, metric: str, model: str, merits: Floats, missed: Bools) -> None:
        """A merit runs from 0 to 1."""
        if len(merits):
            bins = np.clip((merits * MERIT_BINS).astype(np.int64), 0, MERIT_BINS - 1)
            counts = np.bincount(bins, minlength=MERIT_BINS)
            self.offers[metric, model] = np.array([counts, np.bincount(bins, missed, MERIT_BINS)], np.float64)

    def _missed_share(self, metric: str, model: str) -> float | None:
        """Of the jobs with the best merits. Those in the last bin that is needed share its places."""
        accepted = self.offers[metric, ADMITTING_RULE][0, MERIT_BINS // 2 :].sum()
        if not accepted:
            return None
        counts, missed = self.offers[metric, model][:, ::-1]
        places = np.clip(accepted - (counts.cumsum() - counts), 0, counts)
        return float((missed * places / np.maximum(counts, 1)).sum() / accepted)

    def __iadd__(self, other: Self) -> Self:
        for key, sums in other.losses.items():
            self.losses[key] = self.losses.get(key, 0) + sums
        for key, sums in other.calibration.items():
            self.calibration[key] = self.calibration.get(key, 0) + sums
        for key, sums in other.offers.items():
            self.offers[key] = self.offers.get(key, 0) + sums
        self.scored += other.scored
        return self

    def table(self) -> MeanScores:
        """The mean of each metric for each model that gave its column."""
        table: MeanScores = {metric: {} for metric in METRICS}
        for (metric, model), (total, count) in self.losses.items():
            table.setdefault(metric, {})[model] = float(total / count)
        for metric, model in self.offers:
            if (share := self._missed_share(metric, model)) is not None:
                table[metric][model] = share
        return {metric: row for metric, row in table.items() if row}


def survival_at(columns: Columns, horizon_s: int) -> Floats:
    return columns["survival"][:, SURVIVAL_HORIZONS_S.index(horizon_s)]


def length_chances(columns: Columns, lengths_s: Mapping[str, float]) -> Columns:
    """A column such as `survive_3h` for each length: what `pick` would claim from the published forecast."""
    chances = np.zeros((len(lengths_s), len(columns["survival"])))
    idle = np.flatnonzero(columns["survival"][:, 0])
    for first in range(0, len(idle), HOSTS_AT_A_TIME):
        batch = idle[first : first + HOSTS_AT_A_TIME]
        curves = Curves(curve_rows(columns, batch), np.arange(len(batch)))
        chances[:, batch] = curves.chance(np.zeros(len(batch)), np.array([*lengths_s.values()], np.float64)[:, None])
    return dict(zip((f"survive_{name}" for name in lengths_s), chances.round(CHANCE_DIGITS), strict=True))


def _pinball_loss(errors: Floats, quantile: float) -> Floats:
    """An error is the outcome less the forecast."""
    return errors * (quantile - (errors < 0))


class StateOutcomes:
    """What a host did after each origin. An origin is scored if the hours before and after it were observed."""

    def __init__(self, history: History, origins_s: Ints, window: ScoringWindow) -> None:
        self.hours = hours_from(history, origins_s)
        observed = self.hours.known & hours_from(history, origins_s - HOUR).known
        self.scored = observed & window.contains(origins_s - history.born_s)
        self.remaining_s, self._censored = remaining_idle(history, origins_s)

    def survival_known(self, horizon_s: float) -> Bools:
        """The scored origins at which the host was idle, unless its spell was censored before the horizon."""
        censored_early = self._censored & (self.remaining_s < horizon_s)
        return self.scored & (self.remaining_s > 0) & ~censored_early

    def score(self, forecasts: Mapping[str, Columns], lengths_s: Mapping[str, float] | None = None) -> ScoreSums:
        """A model with a survival curve must also have the columns of `length_chances` for any `lengths_s`."""
        sums = ScoreSums(scored=int(self.scored.sum()))
        for model, columns in forecasts.items():
            if HOUR_CHANCES[0] in columns:
                self._score_hour_state(sums, model, columns)
            for name in HOUR_INDICATORS:
                if name in columns:
                    errors = columns[name] - getattr(self.hours, name)
                    sums.record_losses(f"{name}_mse", model, errors[self.scored] ** 2)
            if "survival" in columns:
                for name, horizon_s in HORIZONS_S.items():
                    self._score_survival(sums, model, name, horizon_s, survival_at(columns, horizon_s))
                for name, length_s in (lengths_s or {}).items():
                    self._score_survival(sums, model, name, length_s, columns[f"survive_{name}"])
            if "safe_s" in columns:
                self._score_safe_time(sums, model, columns)
        return sums

    def _score_hour_state(self, sums: ScoreSums, model: str, columns: Columns) -> None:
        chances = np.array([columns[name][self.scored] for name in HOUR_CHANCES])  # a row for each state
        state = self.hours.state[self.scored]
        one_hot = state == np.arange(len(HOUR_CHANCES))[:, None]
        sums.record_losses("state_error", model, chances.argmax(axis=0) != state)
        sums.record_losses("state_brier", model, ((chances - one_hot) ** 2).sum(axis=0))
        sums.record_calibration("p_available", model, chances[AVAILABLE], one_hot[AVAILABLE])

    def _score_survival(self, sums: ScoreSums, model: str, name: str, length_s: float, chances: Floats) -> None:
        rows = self.survival_known(length_s)
        survived = self.remaining_s[rows] >= length_s
        sums.record_losses(f"brier_{name}", model, (chances[rows] - survived) ** 2)
        sums.record_calibration(f"survive_{name}", model, chances[rows], survived)

    def _score_safe_time(self, sums: ScoreSums, model: str, columns: Columns) -> None:
        rows = self.survival_known(SAFE_TIME_CAP_S)
        remaining_s = np.minimum(self.remaining_s[rows], SAFE_TIME_CAP_S)
        margins_s = remaining_s - np.minimum(columns["safe_s"][rows], SAFE_TIME_CAP_S)
        sums.record_losses("safe_coverage", model, margins_s >= 0)
        sums.record_losses("safe_pinball_s", model, _pinball_loss(margins_s, SAFE_RISK))


def score_load(history: History, origins_s: Ints, window: ScoringWindow, forecasts: Mapping[str, Columns]) -> ScoreSums:
    """An origin is scored if its own slot was observed and the farthest target lies within the trace."""
    percent = history.load.percent
    slots = origins_s // SLOT_S - history.load.first_slot
    within_trace = (slots >= 0) & (slots + max(LOAD_STEPS.values()) < len(percent))
    scored = np.flatnonzero(within_trace & window.contains(slots * SLOT_S))
    scored = scored[np.isfinite(percent[slots[scored]])]
    sums = ScoreSums(scored=len(scored))
    for name, steps in LOAD_STEPS.items():
        rows = scored[np.isfinite(percent[slots[scored] + steps])]
        observed = percent[slots[rows] + steps]
        for model, columns in forecasts.items():
            predicted = columns[name][rows]
            sums.record_losses(f"{name}_mse", model, (predicted - observed) ** 2)
            sums.record_calibration(name, model, predicted / 100, observed / 100)
            if f"{name}_low" in columns:
                covered = (columns[f"{name}_low"][rows] <= observed) & (observed <= columns[f"{name}_high"][rows])
                sums.record_losses(f"{name}_coverage", model, covered)
    return sums


def idle_share(history: History) -> float:
    """Of the observed time."""
    durations_s = np.diff(np.append(history.times_s, history.end_s))
    total_by_state_s = np.bincount(history.states, durations_s, minlength=len(STATE_NAMES))
    observed_s = total_by_state_s[[IDLE, BUSY, OFF]].sum()
    return float(total_by_state_s[IDLE] / max(observed_s, 1))
