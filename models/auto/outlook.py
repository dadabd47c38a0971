"""`auto` for the idle fraction of each of the next 48 hours: one logistic regression for all of them.

Its inputs are the same hour on earlier days, and how the host now departs from its usual self. The departures
fade with the hours ahead at several speeds, so the regression learns how long they last.
"""

import math

import numpy as np

from idlecast.models.auto.local_time import local_views
from idlecast.models.auto.regression import Heads, logit, sigmoid
from idlecast.models.auto.schedule import Learner
from idlecast.models.contract import OUTLOOK_HOURS, Columns, Params
from idlecast.models.history import BUSY, DAY, HOUR, IDLE, OFF, SLOT_S, UNKNOWN, WEEK, Floats, History, Ints, is_weekend
from idlecast.models.hours import hours_from

PAST_DAYS = 63
MEMORY_S = 52 * WEEK
_HEADS = Heads(own_ridge=500, shared_ridge=500)
_LESSON_EVERY_S = 5 * HOUR  # does not divide a day, so every time of day is learnt
_PER_HOUR, _PER_DAY = HOUR // SLOT_S, DAY // SLOT_S
_AHEAD = np.arange(OUTLOOK_HOURS)
_FADES = np.exp(-_AHEAD / np.array([[1], [5], [40]]))
_DAYS_AHEAD = _AHEAD // 24


def _hourly_shares(history: History, first_s: int, days: int) -> Floats:
    """The idle and the observed share of the hour from each slot's start, by day and slot."""
    edges_s = np.append(history.times_s, history.end_s)
    times_s = first_s + float(SLOT_S) * np.arange(days * _PER_DAY + _PER_HOUR)
    shares = []
    for inside in (history.states == IDLE, history.states != UNKNOWN):
        total_s = np.interp(times_s, edges_s, np.append(0, np.cumsum(np.diff(edges_s) * inside)))
        shares.append((total_s[_PER_HOUR:] - total_s[:-_PER_HOUR]) / HOUR)
    return np.array(shares).reshape(2, days, _PER_DAY)


def _profiles(shares: Floats, days: Ints, skipped_days: int) -> Floats:
    """The usual idle share by slot, on all but the first `PAST_DAYS`: in the long run, lately, and on this weekday."""
    lag = days[PAST_DAYS:, None] - days
    past = (lag > skipped_days) & (lag <= PAST_DAYS)
    alike = np.where(is_weekend(days[PAST_DAYS:, None] * DAY) == is_weekend(days * DAY), 1, 0.2)

    def shrunk(weights: Floats, prior: Floats | float, strength: float) -> Floats:
        idle, observed = (past * weights) @ shares
        return np.ravel(idle + strength * np.reshape(prior, (-1, _PER_DAY))) / np.ravel(observed + strength)

    usual = shrunk(alike * np.exp(-lag / 21), np.full(_PER_DAY, 0.5), 0.05)
    lately = shrunk(alike * np.exp((skipped_days - lag) / 3), usual, 0.3)
    weekday = shrunk((lag % 7 == 0) * np.exp(-lag / 28), usual, 0.7)
    return np.array([usual, lately, weekday])


def _design(history: History, origins_s: Ints) -> tuple[Floats, Floats]:
    """The first guess's log-odds by origin and hour ahead, and the inputs that correct it."""
    days = np.arange(origins_s[0] // DAY - 7 - PAST_DAYS, origins_s[-1] // DAY + 3)
    shares = _hourly_shares(history, int(days[0]) * DAY, len(days))
    slots = origins_s // SLOT_S - days[PAST_DAYS] * _PER_DAY
    # Yesterday is known for the next 24 hours, but not for those after.
    profiles = np.array([_profiles(shares, days, skipped) for skipped in (0, 1)])
    usual, lately, weekday = profiles[_DAYS_AHEAD, :, slots[:, None] + _PER_HOUR * _AHEAD].transpose(2, 0, 1)

    behind = slots[:, None] - _PER_HOUR * np.arange(1, 7 * 24 + 1)
    idle, observed = shares[:, PAST_DAYS:].reshape(2, -1)[:, behind]
    excess = idle - observed * profiles[0, 2, behind]
    hours, day, week = (excess[:, :span].sum(1) / (observed[:, :span].sum(1) + 1) for span in (4, 24, 7 * 24))
    level = (idle.sum(1) + 1) / (observed.sum(1) + 2)
    state, settled = history.state_at(origins_s), -np.expm1(-history.age_at(origins_s) / DAY)
    surprise = (state != UNKNOWN) * ((state == IDLE) - weekday[:, 0])
    side = (state == IDLE) * 1.0 - (state == BUSY) - (state == OFF)
    departures = np.array(
        [2 * surprise, side, side * settled, (state == OFF) * settled, state == BUSY, 2 * hours, 3 * day]
    )

    def odds(share: Floats) -> Floats:
        return logit(0.01 + 0.98 * share)

    guess = odds(weekday)
    fading = (departures[:, None, :, None] * _FADES[:, None]).reshape(-1, *guess.shape)
    others = guess / 2, odds(usual) - guess, odds(lately) - guess, odds(level)[:, None] - guess, 4 * week[:, None], 1
    inputs = np.concatenate((np.broadcast_arrays(*others), fading))
    # Until the host shows otherwise: the profiles are blended, and the present state lasts some hours.
    offsets = guess + 0.2 * inputs[1:4].sum(0) + side[:, None] * _FADES[0] + 2 * surprise[:, None] * _FADES[1]
    return offsets.reshape(1, -1), inputs.reshape(len(inputs), -1).T[None]


class Outlook(Learner):
    kind = "outlook"
    window_s = 14 * WEEK

    def fit(self, history: History, previous: Params | None) -> Params:
        if previous is None:
            return {"at_s": history.end_s, "regression": {}}
        last_s, regression = previous["at_s"], previous["regression"]
        first_s = max(last_s - OUTLOOK_HOURS * HOUR, history.born_s)
        origins_s = np.arange(-(-first_s // _LESSON_EVERY_S) * _LESSON_EVERY_S, history.end_s, _LESSON_EVERY_S)
        if len(origins_s):
            designs = zip(
                *(_design(view, local_s) for _, view, local_s in local_views(history, origins_s)), strict=True
            )
            offsets, inputs = (np.concatenate(parts, axis=1) for parts in designs)
            hours = hours_from(history, (origins_s[:, None] + HOUR * _AHEAD).ravel())
            counts = 1.0 * (hours.known & (hours.starts_s + HOUR > last_s))
            logits, kept = _HEADS.logits(regression, offsets, inputs), math.exp((last_s - history.end_s) / MEMORY_S)
            regression = _HEADS.learn(regression, logits, inputs, hours.fraction[None], counts[None], kept)
        return {"at_s": history.end_s, "regression": regression}

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        history = history.since(int(origins_s[0]) - (PAST_DAYS + 10) * DAY)
        designs = (_design(view, local_s) for _, view, local_s in local_views(history, origins_s))
        logits = [_HEADS.logits(params["regression"], *design) for design in designs]
        return {"outlook": sigmoid(np.concatenate(logits, axis=1)).reshape(-1, OUTLOOK_HOURS)}
