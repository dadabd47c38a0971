"""`auto` for survival, the safe time and the next hour.

A refit goes back over origins since the last one, forecasts from them as the host would have, and learns from
how those forecasts turned out.
"""

import math

import numpy as np
from msgspec import field
from msgspec.structs import replace

from idlecast.models.auto.conformal import RiskState, update_risk
from idlecast.models.auto.local_time import local_batches
from idlecast.models.auto.regression import RegressionState
from idlecast.models.auto.schedule import OnlineModel
from idlecast.models.auto.survival import partial_hour, recalibration
from idlecast.models.auto.survival.curves import SurvivalCurves
from idlecast.models.auto.survival.features import FEATURES
from idlecast.models.auto.survival.fine_curve import POINTS
from idlecast.models.auto.survival.partial_hour import PartialHour
from idlecast.models.auto.survival.safe_time import MAX_RISK, safe_time_s
from idlecast.models.auto.survival.samples import TrainingSamples, samples_since
from idlecast.models.auto.survival.transitions import CAUSES, STEP_ENDS_S, STEPS, STEPS_IN_HOUR
from idlecast.models.contract import SAFE_RISK, Columns, Params
from idlecast.models.history import DAY, IDLE, UNKNOWN, WEEK, Floats, History, Ints
from idlecast.models.hours import hours_from
from idlecast.models.walk import concatenate

MEMORY_S = 52 * WEEK
CAUTIOUS_S = 3 * WEEK
MAX_SPELLS = 8000
"""A host that changes state very often looks back less far, which bounds a forecast's time and memory."""
_MIN_RISK_SHARE = 0.02  # on a host's first day
_MIN_RISK_GAIN = 0.005


class HazardParams(Params, frozen=True):
    """Fitted at `at_s`. The history before `from_s` is not read."""

    at_s: int
    from_s: int
    hazards: list[RegressionState]
    """One for each of `CAUSES`."""
    partial_hour: list[RegressionState] = field(name="hour")
    """One for each of `partial_hour.STATES`."""
    safe_time_risk: RiskState = field(name="safety")
    new_spells: RegressionState
    """For their recalibration."""


def _updated_risk(risk: RiskState, curves: SurvivalCurves, samples: TrainingSamples, weights: Floats) -> RiskState:
    """Judges the safe times that would have been promised, except at changes of state and where the wait is unknown."""
    wait_known = (samples.to_state != UNKNOWN) | (samples.waits_s >= DAY)
    judged = np.flatnonzero((weights > 0) & (curves.covariates.state == IDLE) & wait_known & ~samples.at_state_change)
    if not len(judged):
        return risk
    safe_s = safe_time_s(curves.covariates, judged, curves.fine_curve(judged, whole_week=False), risk.risk)
    misses = float((samples.waits_s[judged] < safe_s) @ weights[judged])
    updated = update_risk(risk, misses, float(weights[judged].sum()), SAFE_RISK, _MIN_RISK_GAIN)
    return replace(updated, risk=min(updated.risk, MAX_RISK))


def _curve_columns(curves: SurvivalCurves, risk: float) -> Columns:
    """For the origins that were asked. Every chance and the safe time are 0 unless the host is idle."""
    is_idle = curves.covariates.state[curves.asked] == IDLE
    survival = np.zeros((len(is_idle), STEPS))
    times_s = np.full((len(is_idle), POINTS), WEEK, np.int32)
    chances = np.zeros((len(is_idle), POINTS), np.float32)
    safe_s = np.zeros(len(is_idle))
    if is_idle.any():
        rows = curves.asked[is_idle]
        curve = curves.fine_curve(rows, whole_week=True)
        # A new host has not yet met its surprises. It takes a part of the risk, and promises little beside its age.
        host_age_s = curves.host_age_s[rows]
        risks = risk * np.clip(host_age_s / CAUTIOUS_S, _MIN_RISK_SHARE, 1)
        longest_promise_s = host_age_s**2 * SAFE_RISK / CAUTIOUS_S
        safe_s[is_idle] = np.minimum(safe_time_s(curves.covariates, rows, curve, risks), longest_promise_s)
        survival[is_idle] = np.exp(-curve.at_edges[1 : STEPS + 1]).T
        times_s[is_idle], chances[is_idle] = curve.points(safe_s[is_idle].astype(np.int64))
    return {"survival": survival, "point_times_s": times_s, "point_chances": chances, "safe_s": safe_s}


class HazardModel(OnlineModel[HazardParams]):
    """A discrete-time competing-risks hazard model, learnt online from one host's history.

    Formula:
        log odds(cause c, step k) = seasonal log-odds + (prior weights + w[c, k]) . features
        S(end of step k) = product over j <= k of 1 / (1 + sum over c of odds(c, j))
        For an idle host, the hazards are then mixed with a simple estimate, and recalibrated: see curves.py.
    Reference: docs/auto.md, "Survival". The safe time's risk follows Gibbs and Candès (2021).

    At 07:00 this host will very likely stay idle for one more hour, but not for four:

    >>> from idlecast.models.contract import SURVIVAL_HORIZONS_S
    >>> from idlecast.models.examples import forecast, office
    >>> survival = forecast(HazardModel(), office(until_hour=7), digits=1)["survival"]
    >>> [survival[SURVIVAL_HORIZONS_S.index(hours * 3600)] for hours in (1, 4)]
    [1.0, 0.0]
    """

    name = "auto"
    summary = "the default: next hour, survival and safe time"
    kind = "state"
    window_s = 52 * WEEK
    version = 2

    def accepts(self, params: HazardParams) -> bool:
        if len(params.hazards) != len(CAUSES) or len(params.partial_hour) != len(partial_hour.STATES):
            return False
        by_cause = zip(CAUSES, params.hazards, strict=True)
        if not all(state.has_shape(cause.steps, len(FEATURES)) for cause, state in by_cause):
            return False
        if not params.new_spells.has_shape(STEPS, len(recalibration.FEATURES)):
            return False
        return all(state.has_shape(partial_hour.TASKS, len(partial_hour.FEATURES)) for state in params.partial_hour)

    def fit(self, history: History, previous: HazardParams | None) -> HazardParams:
        from_s = int(history.times_s[-MAX_SPELLS]) if len(history.times_s) > MAX_SPELLS else 0
        if previous is None:
            return HazardParams(
                at_s=history.end_s,
                from_s=from_s,
                hazards=[RegressionState()] * len(CAUSES),
                partial_hour=[RegressionState()] * len(partial_hour.STATES),
                safe_time_risk=RiskState(SAFE_RISK, judged=0),
                new_spells=RegressionState(),
            )

        params = replace(previous, at_s=history.end_s, from_s=from_s)
        history = history.since(from_s)
        all_samples = samples_since(history, previous.at_s - DAY)
        elapsed_s = history.end_s - previous.at_s
        for batch in local_batches(history, all_samples.origins_s):
            curves = SurvivalCurves(params.hazards, params.new_spells, batch, history.born_s)
            hour = PartialHour(params.partial_hour, curves)
            samples = all_samples.select(batch.rows).among(len(curves.covariates.origins_s), curves.asked)
            # A step is learnt once, when all of it has passed: sooner would favour the early transitions.
            step_ends_s = samples.origins_s + STEP_ENDS_S[:, None]
            is_due = (step_ends_s > previous.at_s) & (step_ends_s <= history.end_s)
            weights = samples.weights * is_due
            decay = math.exp(-elapsed_s / MEMORY_S)
            new_spells_decay = math.exp(-elapsed_s / recalibration.MEMORY_S)
            params = replace(
                params,
                hazards=curves.regression.update(samples.waits_s, samples.to_state, weights, decay),
                new_spells=curves.calibration.update(
                    samples.waits_s, samples.to_state, samples.new_spell_weights * is_due, new_spells_decay
                ),
                partial_hour=hour.update(hours_from(history, samples.origins_s), weights[STEPS_IN_HOUR - 1], decay),
                safe_time_risk=_updated_risk(params.safe_time_risk, curves, samples, weights[-1]),
            )
            elapsed_s = 0  # the sums decay once a refit
        return params

    def predict(self, params: HazardParams, history: History, origins_s: Ints) -> Columns:
        parts = []
        for batch in local_batches(history.since(params.from_s), origins_s):
            curves = SurvivalCurves(params.hazards, params.new_spells, batch, history.born_s)
            hour = PartialHour(params.partial_hour, curves).columns()
            columns = {name: values[curves.asked] for name, values in hour.items()}
            parts.append(columns | _curve_columns(curves, params.safe_time_risk.risk))
        return concatenate(parts)
