"""Assembles the models' answers into one prediction. The agent and a replayed fleet both use it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace

from idlecast.models import walk
from idlecast.models.brevik.bounds import lifetime_bound
from idlecast.models.contract import (
    CHANCE_DIGITS,
    HOUR_CHANCES,
    HOUR_INDICATORS,
    LEAST_SAFE_CHANCE,
    LOAD_STEPS,
    SURVIVAL_HORIZONS_S,
    Columns,
    Kind,
    Model,
)
from idlecast.models.curve import lasting_time_s
from idlecast.models.forecast import Bound, Bounds, LoadAhead, NextHour, Prediction, Survival, Trust
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, SLOT_S, WEEK, Bools, History, Ints, Spells
from idlecast.models.packing import pack_points
from idlecast.models.plan_arrays import published_plans
from idlecast.models.plan_rows import plan_row
from idlecast.models.registry import get_model
from idlecast.models.walk import Fitted, StoredFit

LEARNING_HOURS = 7 * 24
LEARNING_AWAKE_HOURS = 24
BOUNDS_WINDOW_S = 51 * WEEK
BOUNDS_SPELLS = 300
ORIGINS_AT_A_TIME = 512
_OUTLOOK_DIGITS = 2

Fits = dict[str, Fitted[Any]]


@dataclass(frozen=True)
class Forecaster:
    """`auto` and `ps` always answer for the next hour. `model` answers too, and gives whichever other parts it has."""

    model: str = "auto"
    load_model: str = "auto"
    bound_method: str = "binomial"
    bound_quantile: float = 0.05
    bound_confidence: float = 0.95

    @cached_property
    def models(self) -> dict[str, Model[Any]]:
        """By the key under which each one's parameters are stored."""
        wanted: list[tuple[Kind, str]] = [("state", name) for name in ("auto", "ps", self.model)]
        wanted += [("outlook", "auto"), ("load", self.load_model), ("plans", "auto")]
        return {f"{kind}/{name}": get_model(name, kind) for kind, name in wanted}

    def restore(self, stored: Mapping[str, StoredFit]) -> Fits:
        """The stored fits that these models can use. One that is left out is due, and forecasts as a new host's."""
        restored = {key: walk.restore(model, stored.get(key)) for key, model in self.models.items()}
        return {key: fitted for key, fitted in restored.items() if fitted is not None}

    def reach_s(self, fits: Mapping[str, Fitted[Any]], now_s: int) -> int:
        """The earliest time that a forecast at `now_s` reads."""
        starts_s = [fits[key].at_s - model.window_s if key in fits else 0 for key, model in self.models.items()]
        return min(*starts_s, now_s - BOUNDS_WINDOW_S)

    def is_due(self, fits: Mapping[str, Fitted[Any]], now_s: int) -> bool:
        return any(key not in fits or fits[key].due_s <= now_s for key in self.models)

    def _fitted(self, key: str, fits: Mapping[str, Fitted[Any]], history: History) -> Fitted[Any]:
        return fits.get(key) or walk.first_fit(self.models[key], history)

    def refit_one(self, key: str, fits: Mapping[str, Fitted[Any]], history: History, now_s: int) -> Fitted[Any]:
        return walk.catch_up(self.models[key], history, self._fitted(key, fits, history), now_s)

    def refit(self, fits: Mapping[str, Fitted[Any]], history: History, now_s: int) -> Fits:
        return {key: self.refit_one(key, fits, history, now_s) for key in self.models}

    def forecast(self, fits: Mapping[str, Fitted[Any]], history: History, at_s: int) -> Prediction:
        return next(self._forecasts(fits, history, np.array([at_s], np.int64)))

    def walk_forward(self, history: History, origins_s: Ints) -> Iterator[Prediction]:
        """What an agent would have said at each of the ascending origins."""
        fits: Fits = {}
        while len(origins_s):
            fits = self.refit(fits, history, int(origins_s[0]))
            next_due_s = min(fit.due_s for fit in fits.values())
            served = int(np.searchsorted(origins_s[:ORIGINS_AT_A_TIME], next_due_s))
            yield from self._forecasts(fits, history, origins_s[:served])
            origins_s = origins_s[served:]

    def _forecasts(self, fits: Mapping[str, Fitted[Any]], history: History, origins_s: Ints) -> Iterator[Prediction]:
        history = history.until(int(origins_s[-1])).since(self.reach_s(fits, int(origins_s[0])))
        has_load = [np.isfinite(history.load.between(at_s - DAY, at_s).percent).any() for at_s in origins_s.tolist()]
        answers = {
            key: walk.predict(model, self._fitted(key, fits, history), history, origins_s)
            for key, model in self.models.items()
            if model.kind != "load" or any(has_load)
        }
        chosen = answers[f"state/{self.model}"]
        curves = chosen if "survival" in chosen else answers["state/auto"]
        safe_times_s = (answers["state/auto"] | chosen)["safe_s"]
        plans = published_plans(answers["plans/auto"], history.clock.local(origins_s))
        idle = history.state_at(origins_s) == IDLE
        window_starts_s = origins_s - BOUNDS_WINDOW_S
        observed_hours = (history.seconds_observed(window_starts_s, origins_s) / HOUR).tolist()
        learning = _is_learning(history, window_starts_s, origins_s).tolist()
        idle_spells = history.spells(IDLE)
        uptimes = history.spells(IDLE, BUSY)
        hour_models = ("auto", "ps", self.model)
        for row, at_s in enumerate(origins_s.tolist()):
            missing = {}
            survival = None
            safe_s = None
            if idle[row]:
                survival = _survival(curves, row)
                safe_s = int(safe_times_s[row])
            else:
                missing = dict.fromkeys(("survival", "safe_s"), "the host is not idle")
            if not has_load[row]:
                missing["load"] = "no five minutes of load were observed in the last day"
            prediction = Prediction(
                next_hour={name: _next_hour(name, answers[f"state/{name}"], row) for name in hour_models},
                survival=survival,
                safe_s=safe_s,
                bounds=Bounds(idle=self._bound(idle_spells, at_s), uptime=self._bound(uptimes, at_s)),
                outlook=_rounded(answers["outlook/auto"]["outlook"][row], _OUTLOOK_DIGITS),
                load=_load(answers[f"load/{self.load_model}"], row) if has_load[row] else None,
                trust=Trust(round(observed_hours[row], 1), learning=learning[row]),
                missing=missing,
                plans=plans.of_origin(row),
            )
            yield prediction if self.model == "auto" else _with_safe_time_on_the_curve(prediction)

    def _bound(self, spells: Spells, at_s: int) -> Bound:
        """From the latest spells as they stood at `at_s`, when the last may still have been running."""
        begun = int(np.searchsorted(spells.starts_s, at_s, "right"))
        first_in_window = int(np.searchsorted(spells.ends_s, at_s - BOUNDS_WINDOW_S, "right"))
        first = max(begun - BOUNDS_SPELLS, first_in_window)
        starts_s, ends_s, censored = (values[first:begun] for values in spells)
        lengths_s = np.minimum(ends_s, at_s) - starts_s
        censored = censored | (ends_s > at_s)
        return lifetime_bound(lengths_s, censored, self.bound_quantile, self.bound_confidence, self.bound_method)


def _is_learning(history: History, starts_s: Ints, ends_s: Ints) -> Bools:
    """Until a week is recorded from when the host was first seen awake, and it was awake for a day in all.

    An import may hold months of time off and little else, which says nothing about idle spells.
    """
    first_awake_s = history.spells(IDLE, BUSY).starts_s.min(initial=history.end_s)
    observed_s = history.seconds_observed(np.clip(first_awake_s, starts_s, ends_s), ends_s)
    awake_s = history.seconds_in(IDLE, starts_s, ends_s) + history.seconds_in(BUSY, starts_s, ends_s)
    return (observed_s < LEARNING_HOURS * HOUR) | (awake_s < LEARNING_AWAKE_HOURS * HOUR)


def _rounded(values: np.ndarray, digits: int) -> tuple[float, ...]:
    return tuple(np.round(values.astype(np.float64), digits).tolist())


def _survival(columns: Columns, row: int) -> Survival:
    chances = _rounded(columns["survival"][row], CHANCE_DIGITS)
    if "point_times_s" not in columns:
        return Survival(SURVIVAL_HORIZONS_S, chances)
    times_s = columns["point_times_s"][row]
    is_new = np.diff(times_s, prepend=0) > 0
    # Rounding must not put a point on the wrong side of a horizon's chance.
    bounds = np.array((1, *chances, 0))
    step = np.searchsorted(SURVIVAL_HORIZONS_S, times_s, "right")
    point_chances = np.minimum.accumulate(np.clip(columns["point_chances"][row], bounds[step + 1], bounds[step]))
    return Survival(SURVIVAL_HORIZONS_S, chances, points=pack_points(times_s[is_new], point_chances[is_new]))


def _with_safe_time_on_the_curve(prediction: Prediction) -> Prediction:
    """Where the two come from different models, the safe time is cut to what the curve bears out."""
    if prediction.safe_s is None:
        return prediction
    longest_s = lasting_time_s(plan_row(prediction), 0, LEAST_SAFE_CHANCE).item()
    return replace(prediction, safe_s=int(min(prediction.safe_s, longest_s)))


def _next_hour(name: str, columns: Columns, row: int) -> NextHour:
    given = [key for key in (*HOUR_CHANCES, *HOUR_INDICATORS) if key in columns]
    figures = {key: round(float(columns[key][row]), CHANCE_DIGITS) for key in given}
    predictor = str(columns["predictor"][row]) if "predictor" in columns else name
    return NextHour(predictor, **figures)


def _load(columns: Columns, row: int) -> tuple[LoadAhead, ...]:
    def percent(column: str) -> float:
        return round(float(columns[column][row]), 1)

    return tuple(
        LoadAhead(steps * SLOT_S, percent(name), low=percent(f"{name}_low"), high=percent(f"{name}_high"))
        for name, steps in LOAD_STEPS.items()
    )
