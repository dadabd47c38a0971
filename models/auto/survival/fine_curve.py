"""The whole survival curve of an idle host: each step's hazard, spread over the step as the weekly pattern's is."""

import numpy as np

from idlecast.models.auto.survival.transitions import CURVE_EDGES_S
from idlecast.models.auto.survival.weekly_pattern import WeeklyPattern
from idlecast.models.history import MINUTE, SLOT_S, WEEK, Floats, Ints

# A point is published where the chance falls past each of these. Between them, a reader errs by less than their gap.
_LEVELS = np.array([0.995, 0.985, 0.97, 0.95, 0.93, *np.linspace(0.91, 0.02, 26), 0.005])
_LEVEL_HAZARDS = -np.log(_LEVELS)[:, None]
POINTS = len(_LEVELS) + 2
_STEP_OF_MINUTE = np.repeat(np.arange(len(CURVE_EDGES_S) - 1), np.diff(CURVE_EDGES_S) // MINUTE)
_TINY = 1e-12


class FineCurve:
    """`step_hazards` is by step and origin. The methods take cumulative hazards, and the row of the origin of each."""

    def __init__(self, pattern: WeeklyPattern, step_hazards: Floats) -> None:
        self._pattern = pattern
        self._count = step_hazards.shape[1]
        self.at_edges = np.vstack([np.zeros(self._count), step_hazards.cumsum(axis=0)])
        """The cumulative hazard, by edge and origin."""
        self._usual_at_edges = pattern.at_edges
        self._scales = np.maximum(step_hazards, _TINY) / pattern.step_hazards

    def steps(self, hazards: Floats, origins: Ints) -> Ints:
        """The step in which each hazard is reached, or the last."""
        steps: Ints = (self.at_edges[1:-1].take(origins, axis=1) <= hazards).sum(axis=0)
        return steps

    def _usual_hazard(self, hazards: Floats, steps: Ints, origins: Ints) -> Floats:
        """The pattern's hazard at the time when the curve's reaches these, or at its end."""
        cells = steps * self._count + origins
        usual = self._usual_at_edges.take(cells) + (hazards - self.at_edges.take(cells)) / self._scales.take(cells)
        within_curve: Floats = np.minimum(usual, self._usual_at_edges[-1, origins])
        return within_curve

    def wait_s(self, hazards: Floats, origins: Ints) -> Floats:
        """By when each hazard is reached, at the earliest."""
        steps = self.steps(hazards, origins)
        return self._pattern.wait_s(self._usual_hazard(hazards, steps, origins), CURVE_EDGES_S[steps], origins)

    def points(self, safe_s: Ints) -> tuple[Ints, Floats]:
        """By origin, the times and chances to publish: where each level is passed, at the safe time, and at a week.

        The first level passed in a slot marks the slot's start, and any more its end. So a cliff keeps its corners.
        """
        origins = np.arange(self._count)
        steps = (self.at_edges[1:-1, None] <= _LEVEL_HAZARDS).sum(axis=0, dtype=np.int8).astype(np.int64)
        usual = self._usual_hazard(_LEVEL_HAZARDS, steps, origins)
        starts_s = self._pattern.slot_start_s(usual)
        starts_s[1:] += SLOT_S * (starts_s[1:] == starts_s[:-1])
        times_s = np.column_stack([starts_s.T, safe_s, np.full_like(safe_s, WEEK)]).clip(1, WEEK)
        times_s.sort()

        cells = _STEP_OF_MINUTE.take((times_s - 1) // MINUTE) * self._count + origins[:, None]
        usual_in_step = self._pattern.hazard(times_s.T).T - self._usual_at_edges.take(cells)
        return times_s, np.exp(-self.at_edges.take(cells) - self._scales.take(cells) * usual_in_step)
