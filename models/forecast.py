"""The parts of a forecast. The constraints here are what readers of the MQTT messages enforce."""

from itertools import pairwise
from typing import Annotated

from msgspec import Meta, Struct

from idlecast.models.contract import OUTLOOK_HOURS, SURVIVAL_HORIZONS_S
from idlecast.models.history import StateName

LAST_TIME_S = 2**33

Time = Annotated[int, Meta(ge=0, le=LAST_TIME_S, description="UTC seconds since 1970")]
Seconds = Annotated[float, Meta(ge=0, le=LAST_TIME_S)]
Share = Annotated[float, Meta(ge=0, le=1)]
Percent = Annotated[float, Meta(ge=0, le=100)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Name = Annotated[str, Meta(max_length=64)]
Reason = Annotated[str, Meta(max_length=200)]


class Now(Struct, frozen=True):
    """What the sensors say."""

    state: StateName
    since: Time
    owner_load: Percent | None
    cores: Annotated[float, Meta(gt=0, le=65536)]
    uptime_s: Seconds | None


class NextHour(Struct, frozen=True):
    """One model's answer for the hour from `issued_at`; null where the model lacks that part."""

    predictor: Name
    p_available: Share | None = None
    p_partial: Share | None = None
    p_unavailable: Share | None = None
    fraction: Share | None = None
    intervals: Annotated[float, Meta(ge=0, le=3600)] | None = None
    mean_interval_s: Annotated[float, Meta(ge=0, le=3600)] | None = None


class Survival(Struct, frozen=True):
    """The chance of staying idle for each horizon from `issued_at`. Quiet hours start after `ends_in_s`."""

    horizons_s: tuple[int, ...]
    chances: tuple[Share, ...]
    ends_in_s: Seconds | None = None

    def __post_init__(self) -> None:
        if self.horizons_s != SURVIVAL_HORIZONS_S or len(self.chances) != len(SURVIVAL_HORIZONS_S):
            raise ValueError(f"a survival curve has one chance for each of the horizons {SURVIVAL_HORIZONS_S}")
        if any(later > sooner for sooner, later in pairwise(self.chances)):
            raise ValueError("a survival curve never rises")


class Bound(Struct, frozen=True):
    """A lower confidence bound on a quantile of spell length. `note` says why it is null or weak."""

    bound_s: Seconds | None
    method: Name
    samples: Count
    quantile: Share
    confidence: Share
    note: Reason | None = None


class Bounds(Struct, frozen=True):
    """Lifetime bounds for a whole spell, whatever the present one's age."""

    idle: Bound
    uptime: Bound


class LoadAhead(Struct, frozen=True):
    """Owner load in the 5 minutes that end `ahead_s` from now, with its 90% interval."""

    ahead_s: Seconds
    percent: Percent
    low: Percent
    high: Percent


class Score(Struct, frozen=True):
    """Past chances of staying idle for `horizon_s`, against what then happened."""

    horizon_s: Seconds
    forecasts: Count
    promised: Share
    achieved: Share
    brier: Share


class Scores(Struct, frozen=True):
    """How recent forecasts turned out; null where none can be judged yet."""

    survival: Annotated[tuple[Score, ...], Meta(max_length=16)] = ()
    safe_coverage: Share | None = None
    state_error: Share | None = None


class Trust(Struct, frozen=True):
    """How much stands behind the forecast. The scores are the host's own word."""

    history_hours: Seconds
    learning: bool
    scores: Scores = Scores()


class Prediction(Struct, frozen=True, kw_only=True):
    """All that the models say at one origin. `missing` gives the reason for each part that is null."""

    next_hour: Annotated[dict[Name, NextHour], Meta(max_length=8)]
    survival: Survival | None
    safe_s: Seconds | None
    bounds: Bounds
    outlook: Annotated[tuple[Share, ...], Meta(min_length=OUTLOOK_HOURS, max_length=OUTLOOK_HOURS)] | None
    load: Annotated[tuple[LoadAhead, ...], Meta(max_length=16)] | None
    trust: Trust
    missing: Annotated[dict[Name, Reason], Meta(max_length=16)] = {}
