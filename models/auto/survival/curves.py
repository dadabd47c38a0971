"""The survival curves of a batch of origins: the hazard regressions, their corrections, and the days beyond them."""

import numpy as np

from idlecast.models.auto.local_time import LocalBatch, merged_times
from idlecast.models.auto.regression import RegressionState
from idlecast.models.auto.survival.age_based import age_based_hazards
from idlecast.models.auto.survival.features import Covariates
from idlecast.models.auto.survival.fine_curve import FineCurve
from idlecast.models.auto.survival.hazards import CompetingHazards
from idlecast.models.auto.survival.inexperience import allowing_for_inexperience
from idlecast.models.auto.survival.later_days import later_day_hazards
from idlecast.models.auto.survival.mixing import mixed_hazards, probes_for
from idlecast.models.auto.survival.recalibration import NewSpellCalibration
from idlecast.models.auto.survival.record_spells import capped_past_record
from idlecast.models.auto.survival.transitions import CURVE_EDGES_S, STEP_EDGES_S, STEPS_IN_HOUR
from idlecast.models.auto.survival.weekly_pattern import WeeklyPattern
from idlecast.models.history import IDLE, Floats, Ints


class SurvivalCurves:
    """Its origins are the batch's and the mixing's probes. `asked` says where the batch's are among them.

    `survival` is by step of the first hour, and origin. For a host that is not idle, it is the chance that it has not
    yet become so.
    """

    def __init__(
        self, hazards: list[RegressionState], calibration: RegressionState, batch: LocalBatch, born_s: int
    ) -> None:
        # Probes are chosen in UTC, so that most of them are origins already.
        first_s, last_s = (batch.origins_s[[0, -1]] - batch.offset_s).tolist()
        probes_s = probes_for(first_s, last_s) + batch.offset_s
        probes_s = probes_s[batch.history.state_at(probes_s) == IDLE]
        origins_s = merged_times(batch.origins_s, probes_s)
        self.asked = np.searchsorted(origins_s, batch.origins_s)
        is_probe = np.zeros(len(origins_s), np.bool_)
        is_probe[np.searchsorted(origins_s, probes_s)] = True

        self.covariates = Covariates(batch.history, origins_s)
        self.regression = CompetingHazards(hazards, self.covariates)
        idle = self.covariates.idle_rows
        step_hazards = np.log1p(self.regression.total_odds)
        age_based = age_based_hazards(self.covariates)
        mixed = mixed_hazards(self.covariates, is_probe[idle], step_hazards[:, idle], age_based)
        mixed = capped_past_record(self.covariates, mixed)
        self.calibration = NewSpellCalibration(calibration, self.covariates, mixed, age_based)
        step_hazards[:, idle] = self.calibration.hazards
        self._step_hazards = step_hazards
        self.survival: Floats = np.exp(-step_hazards[:STEPS_IN_HOUR].cumsum(axis=0))
        self.host_age_s = origins_s - batch.offset_s - born_s

    def fine_curve(self, idle_rows: Ints, *, whole_week: bool) -> FineCurve:
        """Of some idle origins, for a day or for a week."""
        spells = self.covariates.spells
        origins_s = self.covariates.origins_s[idle_rows]
        pattern = WeeklyPattern(spells, origins_s, CURVE_EDGES_S if whole_week else STEP_EDGES_S)
        hazards = self._step_hazards[:, idle_rows]
        if whole_week:
            hazards = np.vstack([hazards, later_day_hazards(spells, origins_s, pattern.step_hazards)])
        return FineCurve(pattern, allowing_for_inexperience(hazards, pattern.step_hazards, self.host_age_s[idle_rows]))
