"""`auto` for the owner's load.

A refit first forecasts the slots since the last one with the old parameters. Those errors, which no member has
trained on, set the weights and the intervals.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from idlecast.models.auto.load.intervals import IntervalState, error_scales, interval, update_interval
from idlecast.models.auto.load.ridge import LoadRidge, RidgeParams
from idlecast.models.auto.regression import packed_count
from idlecast.models.auto.schedule import OnlineModel
from idlecast.models.contract import LOAD_STEPS, Columns, Params
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, History, Ints, Load
from idlecast.models.load.ahmodel import AHModel
from idlecast.models.load.anfis import ANFIS, ANFISParams
from idlecast.models.load.ar16 import AR16, AR16Params
from idlecast.models.load.base import LoadModel, observed
from idlecast.models.load.hmodel import HModelParams
from idlecast.models.load.nws import NWS, NWSParams


class Member(NamedTuple):
    model: LoadModel[Any]
    prior_weight: float


_RIDGE = LoadRidge()
MEMBERS = {
    "ridge": Member(_RIDGE, 4),
    "ar16": Member(AR16(), 1),
    "nws": Member(NWS(), 1),
    "anfis": Member(ANFIS(), 1),
    "ahmodel": Member(AHModel(), 0.5),
}
MEMORY_S = WEEK
_ANFIS_REFIT_EVERY_S = 4 * DAY  # its fit takes longer than all the rest
_LOSS_EXPONENT = 2  # twice the squared error earns a quarter of the weight
_STEPS = np.array(list(LOAD_STEPS.values()))


class MemberParams(Params, frozen=True):
    """A field for each of `MEMBERS`."""

    ridge: RidgeParams
    ar16: AR16Params
    nws: NWSParams
    anfis: ANFISParams
    ahmodel: HModelParams


class EnsembleParams(Params, frozen=True):
    at_s: int
    members: MemberParams
    losses: list[list[float]]
    """Decayed sums of squared errors, by member and step."""
    intervals: list[IntervalState]
    """By step."""


def _member_forecasts(params: EnsembleParams, load: Load, slots: Ints) -> Floats:
    """By member, slot and step."""
    forecasts = []
    for name, (model, _) in MEMBERS.items():
        window = load.between(params.at_s - model.window_s, int(slots[-1]) * SLOT_S)
        forecasts.append(model.forecast(getattr(params.members, name), window, slots))
    return np.array(forecasts)


def _combined(params: EnsembleParams, forecasts: Floats) -> Floats:
    losses = np.array(params.losses) + 1  # never zero
    prior_weights = np.array([[member.prior_weight] for member in MEMBERS.values()])
    weights = prior_weights * (losses.min(axis=0) / losses) ** _LOSS_EXPONENT
    shares = weights / weights.sum(axis=0)
    percent: Floats = (forecasts * shares[:, None]).sum(axis=0)
    return np.clip(percent, 0, 100)


def _with_new_errors(params: EnsembleParams, load: Load, now_s: int) -> EnsembleParams:
    """With the losses and intervals brought up to date by the targets observed since the last refit."""
    last_slot = params.at_s // SLOT_S
    slots = np.arange(last_slot + 1 - _STEPS.max(), now_s // SLOT_S)
    slots = slots[np.isfinite(observed(load, slots))]
    if not len(slots):
        return params
    target_slots = slots[:, None] + _STEPS
    truth = np.where(target_slots > last_slot, observed(load, target_slots), np.nan)
    forecasts = _member_forecasts(params, load, slots)
    decay = math.exp((params.at_s - now_s) / MEMORY_S)
    losses = decay * np.array(params.losses) + np.nansum((forecasts - truth) ** 2, axis=1)

    percent = _combined(params, forecasts)
    scales = error_scales(load, slots)
    intervals = [
        update_interval(params.intervals[column], percent[:, column], scales[:, column], truth[:, column], step)
        for column, step in enumerate(LOAD_STEPS.values())
    ]
    return replace(params, losses=losses.tolist(), intervals=intervals)


def _refit_members(previous: MemberParams | None, load: Load, now_s: int) -> MemberParams:
    def learn(name: str) -> Any:
        model = MEMBERS[name].model
        return model.learn(load.between(now_s - model.window_s, now_s))

    anfis_is_due = now_s % _ANFIS_REFIT_EVERY_S == 0
    return MemberParams(
        ridge=_RIDGE.update(previous.ridge if previous else RidgeParams(), load),
        ar16=learn("ar16"),
        nws=learn("nws"),
        anfis=learn("anfis") if previous is None or previous.anfis.fallback or anfis_is_due else previous.anfis,
        ahmodel=learn("ahmodel"),
    )


class LoadEnsemble(OnlineModel[EnsembleParams]):
    """A weighted mean of five predictors, each weighed by its squared error on this host over about a week.

    Formula: forecast = sum(w[m] forecast[m]) / sum(w[m]), where w[m] = prior weight[m] (least loss / loss[m]) ^ 2
    Reference: docs/auto.md, "Load". The intervals' risk follows Gibbs and Candès (2021).

    >>> from idlecast.models.examples import forecast, office
    >>> forecast(LoadEnsemble(), office(until_hour=12, weeks=1), digits=0)["load_5m"]
    60.0
    """

    name = "auto"
    summary = "the default: an adaptive mix of load predictors"
    kind = "load"
    window_s = 4 * WEEK
    refit_every_s = DAY
    version = 1  # raise it with any member's

    def accepts(self, params: EnsembleParams) -> bool:
        return (
            [len(losses) for losses in params.losses] == [len(_STEPS)] * len(MEMBERS)
            and len(params.intervals) == len(_STEPS)
            and all(packed_count(state.errors).is_integer() for state in params.intervals)
            and all(model.can_estimate(getattr(params.members, name)) for name, (model, _) in MEMBERS.items())
        )

    def fit(self, history: History, previous: EnsembleParams | None) -> EnsembleParams:
        now_s = history.end_s
        if previous is None:
            return EnsembleParams(
                at_s=now_s,
                members=_refit_members(None, history.load, now_s),
                losses=[[0.0] * len(_STEPS)] * len(MEMBERS),
                intervals=[IntervalState()] * len(_STEPS),
            )
        scored = _with_new_errors(previous, history.load, now_s)
        return replace(scored, at_s=now_s, members=_refit_members(previous.members, history.load, now_s))

    def predict(self, params: EnsembleParams, history: History, origins_s: Ints) -> Columns:
        slots = origins_s // SLOT_S
        percent = _combined(params, _member_forecasts(params, history.load, slots))
        scales = error_scales(history.load, slots)
        columns: Columns = {}
        for column, name in enumerate(LOAD_STEPS):
            low, high = interval(params.intervals[column], percent[:, column], scales[:, column])
            columns |= {name: percent[:, column], f"{name}_low": low, f"{name}_high": high}
        return columns
