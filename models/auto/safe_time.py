"""The idle time that remains with a given risk, read off the survival curve."""

import numpy as np

from idlecast.models.auto.inputs import Inputs
from idlecast.models.auto.turns import STEPS
from idlecast.models.history import DAY, IDLE, Floats


def safe_time_s(inputs: Inputs, survival: Floats, risk: float) -> Floats:
    """Within a step the risk is spread as the host's rhythm has it, so a nightly shutdown is not smeared."""
    hazard = -np.log(np.vstack([np.ones(survival.shape[1]), survival]))
    allowed = -np.log1p(-risk)
    passed = (hazard[1:] <= allowed).sum(0)
    step, rows = np.minimum(passed, STEPS - 1), np.arange(len(passed))
    before, after = hazard[step, rows], hazard[step + 1, rows]
    waits_s = inputs.rhythm.wait_s(inputs.origins_s, step, (allowed - before) / (after - before).clip(1e-12))
    return np.where(passed == STEPS, DAY, waits_s) * (inputs.state == IDLE)
