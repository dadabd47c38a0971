"""Assembles the models' answers into one prediction. The agent and a replayed fleet both use it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idlecast.models import walk
from idlecast.models.brevik.bounds import lifetime_bound
from idlecast.models.contract import (
    HOUR_CHANCES,
    HOUR_INDICATORS,
    LOAD_STEPS,
    SURVIVAL_HORIZONS_S,
    Columns,
    Kind,
    Model,
)
from idlecast.models.forecast import Bound, Bounds, LoadAhead, NextHour, Prediction, Survival, Trust
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, SLOT_S, WEEK, History, Ints, Spells
from idlecast.models.registry import get_model
from idlecast.models.walk import Fitted

LEARNING_HOURS = 7 * 24
BOUNDS_WINDOW_S = 51 * WEEK
BOUNDS_SPELLS = 300
ORIGINS_AT_A_TIME = 512

Fits = dict[str, Fitted]


@dataclass(frozen=True)
class Forecaster:
    """`auto` and `ps` always answer for the next hour. `model` answers too, and gives whichever other parts it has."""

    model: str = "auto"
    load_model: str = "auto"
    bound_method: str = "binomial"
    bound_quantile: float = 0.05
    bound_confidence: float = 0.95

    @cached_property
    def models(self) -> dict[str, Model]:
        """By the key under which each one's parameters are stored."""
        wanted: list[tuple[Kind, str]] = [("state", name) for name in ("auto", "ps", self.model)]
        wanted += [("outlook", "auto"), ("load", self.load_model)]
        return {f"{kind}/{name}": get_model(name, kind) for kind, name in wanted}

    def reach_s(self, fits: Mapping[str, Fitted], now_s: int) -> int:
        """The earliest time that a forecast at `now_s` reads."""
        starts_s = [fits[key].at_s - model.window_s if key in fits else 0 for key, model in self.models.items()]
        return min(*starts_s, now_s - BOUNDS_WINDOW_S)

    def is_due(self, fits: Mapping[str, Fitted], now_s: int) -> bool:
        return any(key not in fits or fits[key].due_s <= now_s for key in self.models)

    def _fitted(self, key: str, fits: Mapping[str, Fitted], history: History) -> Fitted:
        return fits.get(key) or walk.first_fit(self.models[key], history)

    def refit_one(self, key: str, fits: Mapping[str, Fitted], history: History, now_s: int) -> Fitted:
        return walk.catch_up(self.models[key], history, self._fitted(key, fits, history), now_s)

    def refit(self, fits: Mapping[str, Fitted], history: History, now_s: int) -> Fits:
        return {key: self.refit_one(key, fits, history, now_s) for key in self.models}

    def forecast(self, fits: Mapping[str, Fitted], history: History, at_s: int) -> Prediction:
        return next(self._forecasts(fits, history, np.array([at_s], np.int64)))

    def walk_forward(self, history: History, origins_s: Ints) -> Iterator[Prediction]:
        """What an agent would have said at each of the ascending origins."""
        fits: Fits = {}
        while len(origins_s):
            fits = self.refit(fits, history, int(origins_s[0]))
            served = int(np.searchsorted(origins_s[:ORIGINS_AT_A_TIME], min(fit.due_s for fit in fits.values())))
            yield from self._forecasts(fits, history, origins_s[:served])
            origins_s = origins_s[served:]

    def _forecasts(self, fits: Mapping[str, Fitted], history: History, origins_s: Ints) -> Iterator[Prediction]:
        history = history.until(int(origins_s[-1])).since(self.reach_s(fits, int(origins_s[0])))
        has_load = [np.isfinite(history.load.between(t - DAY, t).percent).any() for t in origins_s.tolist()]
        answers = {
            key: walk.predict(model, self._fitted(key, fits, history), history, origins_s)
            for key, model in self.models.items()
            if model.kind != "load" or any(has_load)
        }
        state = answers["state/auto"] | answers[f"state/{self.model}"]
        idle = history.state_at(origins_s) == IDLE
        window_s = origins_s - BOUNDS_WINDOW_S
        hours = np.sum([history.seconds_in(known, window_s, origins_s) for known in (IDLE, BUSY, OFF)], 0) / HOUR
        lifetimes = history.spells(IDLE), history.spells(IDLE, BUSY)
        for row, at_s in enumerate(origins_s.tolist()):
            missing = {} if idle[row] else dict.fromkeys(("survival", "safe_s"), "the host is not idle")
            if not has_load[row]:
                missing["load"] = "no five minutes of load were observed in the last day"
            yield Prediction(
                next_hour={x: _next_hour(x, answers[f"state/{x}"], row) for x in ("auto", "ps", self.model)},
                survival=Survival(SURVIVAL_HORIZONS_S, _rounded(state["survival"][row], 4)) if idle[row] else None,
                safe_s=int(state["safe_s"][row]) if idle[row] else None,
                bounds=Bounds(*(self._bound(spells, at_s) for spells in lifetimes)),
                outlook=_rounded(answers["outlook/auto"]["outlook"][row], 2),
                load=_load(answers[f"load/{self.load_model}"], row) if has_load[row] else None,
                trust=Trust(round(float(hours[row]), 1), bool(hours[row] < LEARNING_HOURS)),
                missing=missing,
            )

    def _bound(self, spells: Spells, at_s: int) -> Bound:
        """From the latest spells as they stood at `at_s`, when the last may still have been running."""
        begun = int(np.searchsorted(spells.starts_s, at_s, "right"))
        first = max(begun - BOUNDS_SPELLS, int(np.searchsorted(spells.ends_s, at_s - BOUNDS_WINDOW_S, "right")))
        starts_s, ends_s, censored = (values[first:begun] for values in spells)
        lengths_s, censored = np.minimum(ends_s, at_s) - starts_s, censored | (ends_s > at_s)
        return lifetime_bound(lengths_s, censored, self.bound_quantile, self.bound_confidence, self.bound_method)


def _rounded(values: np.ndarray, digits: int) -> tuple[float, ...]:
    return tuple(np.round(values.astype(np.float64), digits).tolist())


def _next_hour(name: str, columns: Columns, row: int) -> NextHour:
    figures = {key: round(float(columns[key][row]), 4) for key in (*HOUR_CHANCES, *HOUR_INDICATORS) if key in columns}
    return NextHour(str(columns["predictor"][row]) if "predictor" in columns else name, **figures)


def _load(columns: Columns, row: int) -> tuple[LoadAhead, ...]:
    return tuple(
        LoadAhead(steps * SLOT_S, *(round(float(columns[name + end][row]), 1) for end in ("", "_low", "_high")))
        for name, steps in LOAD_STEPS.items()
    )
