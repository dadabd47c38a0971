"""`auto` for the owner's load: a mix of predictors, each weighed by its recent errors on this host.

A refit first forecasts the slots since the last one with the old parameters. Those errors, which no member has
trained on, set the weights and the intervals.
"""

import math
from typing import NamedTuple

import numpy as np

from idlecast.models.auto.load import intervals as load_intervals
from idlecast.models.auto.load.ridge import LoadRidge
from idlecast.models.auto.schedule import Learner
from idlecast.models.contract import LOAD_STEPS, Columns, Params
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, History, Ints, Load
from idlecast.models.load.ahmodel import AHModel
from idlecast.models.load.anfis import ANFIS
from idlecast.models.load.ar16 import AR16
from idlecast.models.load.base import LoadModel, observed
from idlecast.models.load.nws import NWS


class Member(NamedTuple):
    model: LoadModel
    trust: float
    """Its weight beside members that have done equally well."""
    learns_every_s: int = 0


MEMBERS = {
    "ridge": Member(LoadRidge(), 4),
    "ar16": Member(AR16(), 1),
    "nws": Member(NWS(), 1),
    "anfis": Member(ANFIS(), 1, 4 * DAY),  # its fit takes longer than all the rest
    "ahmodel": Member(AHModel(), 0.5),
}
MEMORY_S = WEEK
_SHARPNESS = 2  # twice the squared error earns a quarter of the weight
_STEPS = np.array(list(LOAD_STEPS.values()))


def _guesses(params: Params, load: Load, slots: Ints) -> Floats:
    """By member, slot and step."""
    guesses = []
    for name, (model, _, _) in MEMBERS.items():
        window = load.between(params["at_s"] - model.window_s, int(slots[-1]) * SLOT_S)
        guesses.append(model.forecast(params["members"][name], window, slots))
    return np.array(guesses)


def _mixed(params: Params, guesses: Floats) -> Floats:
    losses = np.array(params["losses"]) + 1
    weights = np.array([[member.trust] for member in MEMBERS.values()]) * (losses.min(0) / losses) ** _SHARPNESS
    mixed: Floats = (guesses * (weights / weights.sum(0))[:, None]).sum(0)
    return np.clip(mixed, 0, 100)


def _scored(params: Params, load: Load, now_s: int) -> Params:
    """The losses and intervals, brought up to date with the targets observed since the last refit."""
    last_slot = params["at_s"] // SLOT_S
    slots = np.arange(last_slot + 1 - _STEPS.max(), now_s // SLOT_S)
    slots = slots[np.isfinite(observed(load, slots))]
    if not len(slots):
        return {}
    targets = slots[:, None] + _STEPS
    truth = np.where(targets > last_slot, observed(load, targets), np.nan)
    guesses = _guesses(params, load, slots)
    kept = math.exp((params["at_s"] - now_s) / MEMORY_S)
    percent, spread = _mixed(params, guesses), load_intervals.spread(load, slots)
    return {
        "losses": (kept * np.array(params["losses"]) + np.nansum((guesses - truth) ** 2, axis=1)).tolist(),
        "intervals": [
            load_intervals.learn(*one_step)
            for one_step in zip(params["intervals"], percent.T, spread.T, truth.T, _STEPS.tolist(), strict=True)
        ],
    }


class LoadMix(Learner):
    kind = "load"
    window_s = 4 * WEEK
    refit_every_s = DAY

    def fit(self, history: History, previous: Params | None) -> Params:
        load, now_s = history.load, history.end_s
        if previous is None:
            params: Params = {"losses": [[0.0] * len(_STEPS)] * len(MEMBERS), "intervals": [{}] * len(_STEPS)}
        else:
            params = previous | _scored(previous, load, now_s)
        members = {}
        for name, (model, _, every_s) in MEMBERS.items():
            old = previous["members"][name] if previous else {}
            if isinstance(model, LoadRidge):
                members[name] = model.learn_more(old, load)
            elif old and every_s and now_s % every_s and "fallback" not in old:
                members[name] = old
            else:
                members[name] = model.learn(load.between(now_s - model.window_s, now_s))
        return params | {"at_s": now_s, "members": members}

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        slots = origins_s // SLOT_S
        percent = _mixed(params, _guesses(params, history.load, slots))
        spread = load_intervals.spread(history.load, slots)
        columns: Columns = {}
        for name, state, guess, scale in zip(LOAD_STEPS, params["intervals"], percent.T, spread.T, strict=True):
            low, high = load_intervals.bounds(state, guess, scale)
            columns |= {name: guess, f"{name}_low": low, f"{name}_high": high}
        return columns
