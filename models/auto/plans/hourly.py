"""The two chances that make up a window: of being idle as an hour starts, and of a break within it."""

from dataclasses import dataclass, field

import numpy as np

from idlecast.models.auto.features import FeatureList
from idlecast.models.auto.plans import present
from idlecast.models.auto.plans.grid import DAY_HOURS, WEEK_DAYS, WEEK_HOURS, HourGrid, SeasonalMeans, log_odds
from idlecast.models.auto.plans.horizons import Inputs, interpolation, learnt_weights, prior_weights
from idlecast.models.auto.regression import MultiTaskLogistic, RegressionState, sigmoid
from idlecast.models.contract import DAILY_STEPS, HOURLY_STEPS
from idlecast.models.history import IDLE, UNKNOWN, Floats, Ints

SEASONAL_FEATURES = FeatureList(
    {
        # The weekday's profile in log-odds, and how far the others lie from it.
        "weekday_profile": 0.9,
        "long_run_profile": 0.4,
        "recent_profile": 0.2,
        # The profile may count for more or less at its extremes, in some states, or after an unusual day.
        "profile_squared": 0,
        "profile_x_state_sign": 0,
        "profile_x_anomaly_24h": 0,
    }
)
FEATURE_COUNT = len(present.FEATURES) + len(SEASONAL_FEATURES)
ANCHOR_HOURS = np.array([1, 3, 7, 23, 46])

_ANCHOR_SHARES = interpolation(ANCHOR_HOURS, np.arange(HOURLY_STEPS))
_REGRESSION = MultiTaskLogistic(own_ridge=120, shared_ridge=120)
_PERSISTENCE_HOURS = 8
_INTERACTION_SCALE = 0.5  # to about the size of the other features, so that one ridge penalty suits all
# By the days ahead, how many days before an hour are not yet known. From the third day on, a week's are left out.
_SKIPPED_DAYS = (0, 1, WEEK_DAYS - 1)
# A window's later hours are safer than its first, as they follow idle ones. Breaks are learnt as in windows this long.
_TYPICAL_WINDOW_HOURS = 4
_PRIOR_BREAK_CHANCE = 0.2
_PRIOR_DAYS = 0.25  # so that a new host's first few days do not make an hour look certain


@dataclass(frozen=True)
class HourlyEvent:
    """Something that happens or not in each hour of a grid. An hour of no weight says nothing."""

    grid: HourGrid
    happened: Floats
    weights: Floats
    prior_chance: float
    idle_sign: int
    """1 if an idle present makes it likelier, and 0 if that is left to be learnt."""
    _means_by_days_ahead: dict[int, Floats] = field(default_factory=dict, init=False)

    def _means(self, days_ahead: int) -> Floats:
        """By profile and hour."""
        if days_ahead not in self._means_by_days_ahead:
            means = self.grid.means(
                self.happened, self.weights, _SKIPPED_DAYS[days_ahead], self.prior_chance, _PRIOR_DAYS
            )
            self._means_by_days_ahead[days_ahead] = means
        return self._means_by_days_ahead[days_ahead]

    def _inputs(self, present_features: Floats, hours_ahead: Ints) -> Inputs:
        first_hour = self.grid.origin_hours[0]
        hours = slice(first_hour, self.grid.origin_hours[-1] + hours_ahead[-1] + 1)
        wanted = np.stack([self._means(days)[:, hours] for days in range(hours_ahead[-1] // DAY_HOURS + 1)], axis=1)
        usual = SeasonalMeans(*log_odds(wanted))
        starts = hours_ahead // DAY_HOURS * wanted.shape[-1] + hours_ahead - first_hour
        places = starts[:, None] + self.grid.origin_hours
        profile = usual.weekday.take(places)
        scaled_profile = _INTERACTION_SCALE * profile
        by_name = dict(zip(present.FEATURES.names, present_features.T, strict=True))
        values = {
            "weekday_profile": profile,
            "long_run_profile": (usual.long_run - usual.weekday).take(places),
            "recent_profile": (usual.recent - usual.weekday).take(places),
            "profile_squared": scaled_profile * scaled_profile,
            "profile_x_state_sign": scaled_profile * by_name["state_sign"],
            "profile_x_anomaly_24h": scaled_profile * by_name["anomaly_24h"],
        }
        return Inputs(present_features, [values[name] for name in SEASONAL_FEATURES.names])

    def _logits(self, state: RegressionState, inputs: Inputs, hours_ahead: Ints) -> Floats:
        prior = prior_weights(
            self.idle_sign * np.exp(-hours_ahead / _PERSISTENCE_HOURS), SEASONAL_FEATURES.prior_weights
        )
        learnt = learnt_weights(state, len(ANCHOR_HOURS), FEATURE_COUNT)
        return inputs.logits(prior + _ANCHOR_SHARES[hours_ahead] @ learnt)

    def chances(self, state: RegressionState, present_features: Floats, hours: int) -> Floats:
        """By origin, for so many hours from the one that holds it."""
        hours_ahead = np.arange(hours)
        return sigmoid(self._logits(state, self._inputs(present_features, hours_ahead), hours_ahead)).T

    def daily_chances(self) -> Floats:
        """By origin, of its happening at all in each day after the hourly steps: from the weekday's profile alone."""
        hazards = -np.log1p(-SeasonalMeans(*self._means(HOURLY_STEPS // DAY_HOURS)).weekday)
        totals = np.append(0, hazards.cumsum())
        # The profile reaches a week ahead, and then repeats.
        weeks, hours_ahead = np.divmod(HOURLY_STEPS + DAY_HOURS * np.arange(DAILY_STEPS + 1), WEEK_HOURS)
        hours = self.grid.origin_hours[:, None]
        at_day_edges = totals[hours + hours_ahead] + weeks * (totals[hours + WEEK_HOURS] - totals[hours])
        chances: Floats = -np.expm1(-np.diff(at_day_edges))
        return chances

    def update(self, state: RegressionState, present_features: Floats, is_new: Floats, decay: float) -> RegressionState:
        """`is_new` is the weight, by anchor and origin, of the outcomes that have come in since the last update."""
        inputs = self._inputs(present_features, ANCHOR_HOURS)
        hours = ANCHOR_HOURS[:, None] + self.grid.origin_hours
        return _REGRESSION.update(
            state,
            logits=self._logits(state, inputs, ANCHOR_HOURS),
            features=inputs.design(len(ANCHOR_HOURS)),
            targets=self.happened[hours],
            sample_weights=is_new * self.weights[hours],
            decay=decay,
        )


def idle_at_start(grid: HourGrid) -> HourlyEvent:
    states = grid.history.state_at(grid.edges_s[:-1])
    known = (states != UNKNOWN) & (grid.edges_s[:-1] <= grid.history.end_s)
    return HourlyEvent(grid, 1.0 * (states == IDLE), 1.0 * known, prior_chance=0.5, idle_sign=1)


def break_within(grid: HourGrid) -> HourlyEvent:
    """An hour weighs by the share of a window's places at which it could stand, given the idle hours before it."""
    unbroken = grid.idle_share == 1
    # A spell that ends on the stroke of an hour breaks that hour.
    idle_by_start = (grid.history.state_at(grid.edges_s[:-1] - [[1], [0]]) == IDLE).any(axis=0)
    at_risk = idle_by_start & (grid.observed_share == 1)
    hours = np.arange(len(unbroken))
    last_broken = np.maximum.accumulate(np.where(unbroken, -1, hours))
    places = np.minimum(hours - np.append(-1, last_broken[:-1]), _TYPICAL_WINDOW_HOURS)
    return HourlyEvent(
        grid, 1.0 * ~unbroken, at_risk * places / _TYPICAL_WINDOW_HOURS, _PRIOR_BREAK_CHANCE, idle_sign=0
    )
