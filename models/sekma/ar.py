"""AR(p, s): each indicator from its own past alone (Sekma 2016, III.A). Both must pass the construction."""

import numpy as np

from idlecast.models.history import Floats
from idlecast.models.sekma.construction import Autoregression, construct
from idlecast.models.sekma.past_analyses import DAILY, HOURLY, WEEKLY, AnalysesInTurn


class AR(AnalysesInTurn):
    family = "ar"

    def construct(self, series: Floats, max_order: int) -> Autoregression | str:
        parts = []
        for values in series:
            if isinstance(part := construct(values[None], max_order), str):
                return part
            parts.append(part)
        weights = np.zeros((max(len(part.weights) for part in parts), len(parts), len(parts)))
        for variable, part in enumerate(parts):
            weights[: len(part.weights), variable, variable] = part.weights.ravel()
        order, differenced = max(part.order for part in parts), any(part.differenced for part in parts)
        return Autoregression(order, differenced, np.concatenate([part.intercept for part in parts]), weights)


class HourlyAR(AR):
    analyses = (HOURLY,)


class DailyAR(AR):
    analyses = (DAILY,)


class WeeklyAR(AR):
    analyses = (WEEKLY,)
