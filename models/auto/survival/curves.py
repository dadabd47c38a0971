"""The survival curves of a batch of origins: the hazard regressions, and then three corrections to them."""

import numpy as np

from idlecast.models.auto.local_time import LocalBatch, merged_times
from idlecast.models.auto.regression import RegressionState
from idlecast.models.auto.survival.age_based import age_based_hazards
from idlecast.models.auto.survival.features import Covariates
from idlecast.models.auto.survival.fine_curve import FineCurve
from idlecast.models.auto.survival.hazards import CompetingHazards
from idlecast.models.auto.survival.mixing import mixed_hazards, probes_for
from idlecast.models.auto.survival.recalibration import NewSpellCalibration
from idlecast.models.auto.survival.record_spells import capped_past_record
from idlecast.models.auto.survival.weekly_pattern import WeeklyPattern
from idlecast.models.history import IDLE, Floats


class SurvivalCurves:
    """Its origins are the batch's and the mixing's probes. `asked` says where the batch's are among them.

    `survival` is by step and origin. For a host that is not idle, it is the chance that it has not yet become so.
    """

    def __init__(self, hazards: list[RegressionState], calibration: RegressionState, batch: LocalBatch) -> None:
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
        self.survival: Floats = np.exp(-step_hazards.cumsum(axis=0))

        self.fine: FineCurve | None = None
        """Of the idle origins, if there are any."""
        if len(idle):
            pattern = WeeklyPattern(self.covariates.spells, origins_s[idle])
            later_hazards = np.diff(pattern.at_edges[len(step_hazards) :], axis=0)
            self.fine = FineCurve(pattern, np.vstack([self.calibration.hazards, later_hazards]))
