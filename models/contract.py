"""The two steps that every model has, and the columns that it may answer with.

`fit` turns a history into small JSON parameters; `predict` answers for an array of origins. The answer for
an origin depends on the parameters and on the history up to that origin: never on later rows, which the
history may well hold, nor on the other origins. `walk.py` drives both steps, for the agent and for replay.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

from numpy.typing import NDArray

from idlecast.models.history import HOUR, MINUTE, WEEK, History, Ints

Params = dict[str, Any]
Columns = dict[str, NDArray[Any]]
Kind = Literal["state", "outlook", "load"]

# A "state" model gives any of these, and may add "predictor": the name of whatever answered.
HOUR_CHANCES = ("p_available", "p_partial", "p_unavailable")
HOUR_INDICATORS = ("fraction", "intervals", "mean_interval_s")
# "survival" has a column for each of these and never rises. It and "safe_s" are 0 unless the host is idle.
SURVIVAL_HORIZONS_S = (*(m * MINUTE for m in (1, 5, 15, 30)), *(h * HOUR for h in (1, 2, 4, 8, 16, 24)))
SAFE_RISK = 0.05

# An "outlook" model gives "outlook": column h is the idle fraction of the hour that starts h hours after the origin.
OUTLOOK_HOURS = 48

# A "load" model gives each of these in percent, also with "_low" and "_high" for the 90% interval.
# The target is the slot that many steps after the origin's last complete slot.
LOAD_STEPS = {"load_5m": 1, "load_1h": 12, "load_4h": 48}


class Model(ABC):
    kind: ClassVar[Kind]
    window_s: int
    """How far before a refit's time the history reaches, in `fit` and in the predictions that follow it."""
    refit_every_s: int = WEEK
    chained: ClassVar[bool] = False
    """Whether `fit` builds on the previous parameters. If so, no refit is ever skipped."""

    def next_refit_s(self, at_s: int, born_s: int) -> int:
        """The first time after `at_s` on this model's fixed UTC grid."""
        return (at_s // self.refit_every_s + 1) * self.refit_every_s

    def fit(self, history: History, previous: Params | None) -> Params:
        """Learn from a history that ends at the refit's time. The first fit, at the host's birth, needs numpy only."""
        return {}

    @abstractmethod
    def predict(self, params: Params, history: History, origins_s: Ints) -> Columns:
        """Finite columns with a row for each of the ascending origins. Needs numpy only, as it runs in the agent."""
