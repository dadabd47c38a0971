"""`auto` for the next hour, survival and the safe time. docs/auto.md explains the method.

A refit goes back over origins since the last one, forecasts from them as the host would have, and learns from
how those forecasts turned out.
"""

import math

import numpy as np

from idlecast.models.auto.conformal import steered
from idlecast.models.auto.local_time import local_views
from idlecast.models.auto.schedule import Learner
from idlecast.models.auto.survival.features import Inputs
from idlecast.models.auto.survival.hazards import Hazards
from idlecast.models.auto.survival.partial_hour import STATES, NextHour
from idlecast.models.auto.survival.safe_time import safe_time_s
from idlecast.models.auto.survival.samples import lessons_since
from idlecast.models.auto.survival.transitions import EDGES_S, EXITS, HOUR_STEPS
from idlecast.models.contract import SAFE_RISK, Columns, Params
from idlecast.models.history import DAY, IDLE, UNKNOWN, WEEK, History, Ints
from idlecast.models.hours import hours_from

MEMORY_S = 52 * WEEK
CAUTIOUS_S = 3 * WEEK
MOST_SPELLS = 8000
"""A host that changes state very often looks back less far, which bounds a forecast's time and memory."""
_SAFETY_GAIN = 0.005


class Availability(Learner):
    kind = "state"
    window_s = 52 * WEEK

    def fit(self, history: History, previous: Params | None) -> Params:
        from_s = int(history.times_s[-MOST_SPELLS]) if len(history.times_s) > MOST_SPELLS else 0
        stamp: Params = {"at_s": history.end_s, "from_s": from_s}
        if previous is None:
            safety = {"risk": SAFE_RISK, "judged": 0}
            return {**stamp, "hazards": [{}] * len(EXITS), "hour": [{}] * len(STATES), "safety": safety}

        params, last_s = previous | stamp, previous["at_s"]
        history = history.since(from_s)
        lessons = lessons_since(history, last_s - DAY)
        kept = math.exp((last_s - history.end_s) / MEMORY_S)
        for rows, view, local_s in local_views(history, lessons.origins_s):
            origins_s, waits_s, into, counts, changes = lessons.some(rows)
            # A step is learnt once, when all of it has passed: sooner would favour the early turns.
            ends_s = origins_s + EDGES_S[1:, None]
            counts = counts * (ends_s > last_s) * (ends_s <= history.end_s)

            inputs = Inputs(view, local_s)
            hazards = Hazards(params["hazards"], inputs)
            hour = NextHour(params["hour"], inputs, hazards)
            judged = counts[-1] * (~changes & (inputs.state == IDLE) & ((into != UNKNOWN) | (waits_s >= DAY)))
            missed = waits_s < safe_time_s(inputs, hazards.survival, params["safety"]["risk"])
            params |= {
                "hazards": hazards.learn(waits_s, into, counts, kept),
                "hour": hour.learn(hours_from(history, origins_s), counts[HOUR_STEPS - 1], kept),
                "safety": steered(
                    params["safety"], float(missed @ judged), float(judged.sum()), SAFE_RISK, _SAFETY_GAIN
                ),
            }
            kept = 1.0
        return params

    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        parts = []
        for rows, view, local_s in local_views(history.since(params["from_s"]), origins_s):
            inputs = Inputs(view, local_s)
            hazards = Hazards(params["hazards"], inputs)
            # A new host has not yet met its surprises. It takes a part of the risk, and promises little beside its age.
            age_s = origins_s[rows] - history.born_s
            risk = params["safety"]["risk"] * np.clip(age_s / CAUTIOUS_S, 0.02, 1)
            safe_s = np.minimum(safe_time_s(inputs, hazards.survival, risk), age_s**2 * SAFE_RISK / CAUTIOUS_S)
            spell = {"survival": (hazards.survival * (inputs.state == IDLE)).T, "safe_s": safe_s}
            parts.append(NextHour(params["hour"], inputs, hazards).columns() | spell)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
