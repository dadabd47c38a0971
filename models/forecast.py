"""The parts of a forecast. The constraints here are what readers of the MQTT messages enforce."""

from bisect import bisect_left
from itertools import chain, pairwise
from operator import ge, gt, lt
from typing import Annotated

from msgspec import Meta, Struct

from idlecast.models.contract import (
    DAILY_STEPS,
    DEADLINES_S,
    HOURLY_STEPS,
    MAX_CURVE_POINTS,
    OUTLOOK_HOURS,
    QUANTILE_LEVELS,
    START_HOURS,
    SURVIVAL_HORIZONS_S,
)
from idlecast.models.history import HOUR, MINUTE, WEEK, StateName
from idlecast.models.packing import CHANCE_UNITS, MINUTES, POINT_BYTES, unpack_points

LAST_TIME_S = 2**33
MAX_QUIET_RANGES = 16

Time = Annotated[int, Meta(ge=0, le=LAST_TIME_S, description="UTC seconds since 1970")]
Seconds = Annotated[float, Meta(ge=0, le=LAST_TIME_S)]
Share = Annotated[float, Meta(ge=0, le=1)]
Percent = Annotated[float, Meta(ge=0, le=100)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Name = Annotated[str, Meta(max_length=64)]
Reason = Annotated[str, Meta(max_length=200)]
SecondsInWeek = Annotated[int, Meta(ge=0, le=WEEK)]

_STEPS = HOURLY_STEPS + DAILY_STEPS
_LEVELS = len(QUANTILE_LEVELS)
_DEADLINES_MINUTES = tuple(deadline_s // MINUTE for deadline_s in DEADLINES_S)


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
    """The chance of staying idle for each horizon from `issued_at`. Quiet hours start after `ends_in_s`.

    `points` are more of the same curve, up to a week. docs/protocol.md gives the layout of the bytes.
    """

    horizons_s: tuple[int, ...]
    chances: tuple[Share, ...]
    ends_in_s: Seconds | None = None
    points: Annotated[bytes, Meta(max_length=MAX_CURVE_POINTS * POINT_BYTES)] = b""

    def __post_init__(self) -> None:
        if self.horizons_s != SURVIVAL_HORIZONS_S or len(self.chances) != len(SURVIVAL_HORIZONS_S):
            raise ValueError(f"a survival curve has one chance for each of the horizons {SURVIVAL_HORIZONS_S}")
        if any(later > sooner for sooner, later in pairwise(self.chances)):
            raise ValueError("a survival curve never rises")
        if self.points:
            self._check_points()

    def _check_points(self) -> None:
        """They must agree with the ten chances, which are what the collector audits."""
        if len(self.points) % POINT_BYTES:
            raise ValueError(f"points has {POINT_BYTES} bytes for each point")
        times_s, units = unpack_points(self.points)
        if any(map(gt, (1, *times_s), (*times_s, WEEK))):
            raise ValueError("the times of points ascend from a second to a week")
        units = (CHANCE_UNITS, *units, 0)
        if any(map(lt, units, units[1:])):
            raise ValueError("a survival curve never rises")
        for horizon_s, chance in zip(SURVIVAL_HORIZONS_S, self.chances, strict=True):
            points_before = bisect_left(times_s, horizon_s)
            if not units[points_before] >= round(chance * CHANCE_UNITS) >= units[points_before + 1]:
                raise ValueError("a survival curve never rises, between its chances and its points")


class Plans(Struct, frozen=True, omit_defaults=True):
    """Idle time by a deadline, and unbroken windows later on. docs/protocol.md gives the layout of the bytes."""

    idle_minutes: Annotated[bytes, Meta(min_length=MINUTES.size, max_length=MINUTES.size)]
    hour_began_s: Annotated[int, Meta(ge=0, lt=HOUR)]
    idle_chances: Annotated[bytes, Meta(min_length=START_HOURS, max_length=START_HOURS)]
    break_chances: Annotated[bytes, Meta(min_length=_STEPS, max_length=_STEPS)]
    quiet_s: Annotated[tuple[SecondsInWeek, ...], Meta(max_length=2 * MAX_QUIET_RANGES)] = ()

    def __post_init__(self) -> None:
        # Every forecast that a collector takes in passes here, so `map` keeps the comparisons out of Python.
        minutes = MINUTES.unpack(self.idle_minutes)
        by_level = [minutes[level::_LEVELS] for level in range(_LEVELS)]
        if any(map(gt, minutes, minutes[_LEVELS:])):
            raise ValueError("idle_minutes never fall as the deadline rises")
        if any(map(gt, chain(*by_level), chain(*by_level[1:], _DEADLINES_MINUTES))):
            raise ValueError("idle_minutes never fall as the level rises, nor exceed their deadline")
        if len(self.quiet_s) % 2 or any(map(ge, self.quiet_s, self.quiet_s[1:])):
            raise ValueError("quiet_s has a start and an end for each range, in rising order")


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
    plans: Plans | None = None
