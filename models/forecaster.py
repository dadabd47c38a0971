"""Assembles the models' answers into one prediction. The agent and a replayed fleet both use it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idlecast.models import walk
from idlecast.models.bounds import lifetime_bound
from idlecast.models.contract import (
    HOUR_CHANCES,
    HOUR_INDICATORS,
    LOAD_STEPS,
    SURVIVAL_HORIZONS_S,
    Columns,
    Kind,
    Model,
)
from idlecast.models.forecast import Bounds, LoadAhead, NextHour, Prediction, Scores, Survival, Trust
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, SLOT_S, WEEK, History
from idlecast.models.registry import get_model
from idlecast.models.walk import Fitted

LEARNING_HOURS = 7 * 24
BOUNDS_WINDOW_S = 51 * WEEK
BOUNDS_SPELLS = 300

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

    def reach_s(self, fits: Mapping[str, Fitted], now_s: int, kind: Kind) -> int:
        """The earliest time of the spells ("state") or of the load that a forecast or a refit at `now_s` reads."""
        starts_s = [
            fits[key].at_s - model.window_s if key in fits else 0
            for key, model in self.models.items()
            if (model.kind == "load") == (kind == "load")
        ]
        return min(starts_s) if kind == "load" else min(*starts_s, now_s - BOUNDS_WINDOW_S)

    def is_due(self, fits: Mapping[str, Fitted], now_s: int) -> bool:
        return any(key not in fits or fits[key].due_s <= now_s for key in self.models)

    def _fitted(self, key: str, fits: Mapping[str, Fitted], history: History) -> Fitted:
        return fits.get(key) or walk.first_fit(self.models[key], history)

    def refit_one(self, key: str, fits: Mapping[str, Fitted], history: History, now_s: int) -> Fitted:
        return walk.catch_up(self.models[key], history, self._fitted(key, fits, history), now_s)

    def refit(self, fits: Mapping[str, Fitted], history: History, now_s: int) -> Fits:
        return {key: self.refit_one(key, fits, history, now_s) for key in self.models}

    def forecast(
        self, fits: Mapping[str, Fitted], history: History, at_s: int, scores: Scores | None = None
    ) -> Prediction:
        origin_s = np.array([at_s], np.int64)
        history = history.until(at_s)
        has_load = bool(np.isfinite(history.load.between(at_s - DAY, at_s).percent).any())
        answers = {
            key: walk.predict(model, self._fitted(key, fits, history), history, origin_s)
            for key, model in self.models.items()
            if has_load or model.kind != "load"
        }
        state = answers["state/auto"] | answers[f"state/{self.model}"]
        idle = history.state_at(at_s) == IDLE
        missing = {} if idle else dict.fromkeys(("survival", "safe_s"), "the host is not idle")
        if not has_load:
            missing["load"] = "no five minutes of load were observed in the last day"
        recent = history.since(at_s - BOUNDS_WINDOW_S)
        observed_s = sum(recent.seconds_in(s, origin_s - BOUNDS_WINDOW_S, origin_s)[0] for s in (IDLE, BUSY, OFF))
        history_hours = round(float(observed_s) / HOUR, 1)
        return Prediction(
            next_hour={name: _next_hour(name, answers[f"state/{name}"]) for name in ("auto", "ps", self.model)},
            survival=Survival(SURVIVAL_HORIZONS_S, _rounded(state["survival"][0], 4)) if idle else None,
            safe_s=int(state["safe_s"][0]) if idle else None,
            bounds=self._bounds(recent),
            outlook=_rounded(answers["outlook/auto"]["outlook"][0], 2),
            load=_load(answers[f"load/{self.load_model}"]) if has_load else None,
            trust=Trust(history_hours, history_hours < LEARNING_HOURS, scores or Scores()),
            missing=missing,
        )

    def _bounds(self, history: History) -> Bounds:
        idle, uptime = (
            lifetime_bound(
                spells.lengths_s[-BOUNDS_SPELLS:],
                spells.censored[-BOUNDS_SPELLS:],
                self.bound_quantile,
                self.bound_confidence,
                self.bound_method,
            )
            for spells in (history.spells(IDLE), history.spells(IDLE, BUSY))
        )
        return Bounds(idle, uptime)


def _rounded(values: np.ndarray, digits: int) -> tuple[float, ...]:
    return tuple(np.round(values.astype(np.float64), digits).tolist())


def _next_hour(name: str, columns: Columns) -> NextHour:
    figures = {key: round(float(columns[key][0]), 4) for key in (*HOUR_CHANCES, *HOUR_INDICATORS) if key in columns}
    return NextHour(str(columns["predictor"][0]) if "predictor" in columns else name, **figures)


def _load(columns: Columns) -> tuple[LoadAhead, ...]:
    return tuple(
        LoadAhead(steps * SLOT_S, *(round(float(columns[name + end][0]), 1) for end in ("", "_low", "_high")))
        for name, steps in LOAD_STEPS.items()
    )
