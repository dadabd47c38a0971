"""The two steps that every model has, and the columns that it may answer with.

`fit` turns a history into small typed parameters; `predict` answers for an array of origins. The answer for
an origin depends on the parameters and on the history up to that origin: never on later rows, which the
history may well hold, nor on the other origins. `walk.py` drives both steps, for the agent and for replay.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, Literal, TypeVar, cast, get_args, get_origin

from msgspec import Struct
from numpy.typing import NDArray

from idlecast.models.history import HOUR, MINUTE, WEEK, History, Ints

Columns = dict[str, NDArray[Any]]
Kind = Literal["state", "outlook", "load", "plans"]

# A "state" model gives any of these, and may add "predictor": the name of whatever answered.
HOUR_CHANCES = ("p_available", "p_partial", "p_unavailable")
HOUR_INDICATORS = ("fraction", "intervals", "mean_interval_s")
# "survival" has a column for each of these and never rises. It and "safe_s" are 0 unless the host is idle.
SURVIVAL_HORIZONS_S = (*(m * MINUTE for m in (1, 5, 15, 30)), *(h * HOUR for h in (1, 2, 4, 8, 16, 24)))
CHANCE_DIGITS = 4
# With it may come further points of the same curve, at ascending whole seconds that may differ by origin. The last is
# at a week.
POINT_COLUMNS = ("point_times_s", "point_chances")
MAX_CURVE_POINTS = 36
SAFE_RISK = 0.05
LEAST_SAFE_CHANCE = 0.93
"""The curve's chance at the safe time is never below this."""

# An "outlook" model gives "outlook": column h is the idle fraction of the hour that starts h hours after the origin.
OUTLOOK_HOURS = 48

# A "plans" model gives three arrays, whatever the host's state. See docs/plans.md.
# "idle_share", by origin, deadline and level: quantiles of the share of the time to the deadline that is idle.
DEADLINES_S = tuple(hours * HOUR for hours in (1, 2, 4, 8, 16, 24, 48, 72, 120, 168))
QUANTILE_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95)
# "idle_chance": column h is the chance of being idle as hour h starts. Hour 0 is the local clock's hour that holds
# the origin, and its column says whether the host is idle at the origin.
START_HOURS = 50
# "break_chance": the chance that a host which is idle as a step starts does not stay so throughout the step.
# The steps are those hours, and then whole days.
HOURLY_STEPS = 60
DAILY_STEPS = 7

# A "load" model gives each of these in percent, also with "_low" and "_high" for the 90% interval.
# The target is the slot that many steps after the origin's last complete slot.
LOAD_STEPS = {"load_5m": 1, "load_1h": 12, "load_4h": 48}


class Params(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """The base of what a model learns. The agent stores it as JSON, so its field names are part of a stored format."""


class NoParams(Params, frozen=True):
    """For a model that reads all it needs from the history."""


NO_PARAMS = NoParams()
P = TypeVar("P")


class Model(ABC, Generic[P]):
    """A forecasting method. `P` is what `fit` returns: a `Params`, or any other type that msgspec can decode.

    >>> import numpy as np
    >>> from idlecast.models.examples import forecast, office
    >>> from idlecast.models.history import IDLE
    >>> class IdleShare(Model[float]):
    ...     kind = "state"
    ...     window_s = WEEK
    ...
    ...     def fit(self, history, previous):
    ...         return float(history.seconds_in(IDLE, history.end_s - WEEK, history.end_s) / WEEK)
    ...
    ...     def predict(self, params, history, origins_s):
    ...         return {"fraction": np.full(len(origins_s), params)}
    >>> forecast(IdleShare(), office(until_hour=9))
    {'fraction': 0.76}
    """

    name: ClassVar[str]
    """A class under `idlecast.models` that sets this, and `summary`, is in the registry."""
    summary: ClassVar[str]
    kind: ClassVar[Kind]
    window_s: int
    """How far before a refit's time the history reaches, in `fit` and in the predictions that follow it."""
    refit_every_s: int = WEEK
    chained: ClassVar[bool] = False
    """Whether `fit` builds on the previous parameters. If so, no refit is ever skipped."""
    version: ClassVar[int] = 1
    """Raise it when stored parameters would mean something else. Hosts then rebuild theirs from their history."""
    params_type: ClassVar[Any] = NoParams
    """Taken from the brackets in `class Mine(Model[MyParams])`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for base in vars(cls).get("__orig_bases__", ()):
            if issubclass(get_origin(base) or object, Model) and not isinstance(get_args(base)[0], TypeVar):
                cls.params_type = get_args(base)[0]

    def next_refit_s(self, at_s: int, born_s: int) -> int:
        """The first time after `at_s` on this model's fixed UTC grid."""
        return (at_s // self.refit_every_s + 1) * self.refit_every_s

    def accepts(self, params: P) -> bool:
        """Whether stored parameters have the sizes that this model needs, which their type cannot say."""
        return True

    def fit(self, history: History, previous: P | None) -> P:
        """Learn from a history that ends at the refit's time. The first fit, at the host's birth, needs numpy only."""
        return cast(P, NO_PARAMS)

    @abstractmethod
    def predict(self, params: P, history: History, origins_s: Ints) -> Columns:
        """Finite columns with a row for each of the ascending origins. Needs numpy only, as it runs in the agent."""
