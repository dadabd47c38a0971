"""How the host is doing at an origin: the features that every regression of the plans shares."""

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.auto.features import FeatureList
from idlecast.models.auto.plans.grid import HourGrid, SeasonalMeans
from idlecast.models.history import BUSY, HOUR, IDLE, OFF, UNKNOWN, Floats, Ints

# The prior weights are for the log-odds of being idle very soon. They fade with the time ahead.
FEATURES = FeatureList(
    {
        "intercept": 0,
        "state_sign": 0.5,
        "state_anomaly": 1,
        "busy": 0,
        # From 0 toward 1 as the state lasts that long.
        "idle_for_2h": 0,
        "idle_for_24h": 0,
        "idle_for_120h": 0,
        "off_for_2h": 0,
        "off_for_24h": 0,
        "off_for_120h": 0,
        "busy_for_2h": 0,
        # How much more idle than usual the last hours were.
        "anomaly_4h": 0,
        "anomaly_24h": 0,
        "anomaly_168h": 0,
        "off_share_24h": 0,
        "off_share_168h": 0,
        # The logarithm of how often idle spells ended, for each idle hour.
        "break_rate_24h": 0,
        "break_rate_168h": 0,
    }
)
_SETTLING_HOURS = {"idle": (2, 24, 120), "off": (2, 24, 120), "busy": (2,)}
# These bring the features to about one size, so that one ridge penalty suits all.
_STATE_ANOMALY_SCALE = 2
_ANOMALY_SCALE_BY_HOURS = {4: 2, 24: 3, 168: 4}
_OFF_SHARE_SCALE = 2
_BREAK_RATE_SCALE = 0.5
_PRIOR_BREAKS = 0.5
_PRIOR_IDLE_HOURS = 2
_TYPICAL_BREAKS_PER_HOUR = 0.1


def present_features(grid: HourGrid, origins_s: Ints) -> Floats:
    """By origin and feature."""
    history = grid.history
    hours = grid.origin_hours
    usual = SeasonalMeans(*grid.usual_idle_share).weekday
    state = history.state_at(origins_s)
    is_in = {"idle": 1.0 * (state == IDLE), "busy": 1.0 * (state == BUSY), "off": 1.0 * (state == OFF)}
    values: dict[str, ArrayLike] = {
        "intercept": 1,
        "state_sign": is_in["idle"] - is_in["busy"] - is_in["off"],
        "state_anomaly": _STATE_ANOMALY_SCALE * (state != UNKNOWN) * (is_in["idle"] - usual[hours]),
        "busy": is_in["busy"],
    }
    age_hours = history.age_at(origins_s) / HOUR
    for name, spans in _SETTLING_HOURS.items():
        for span in spans:
            values[f"{name}_for_{span}h"] = is_in[name] * -np.expm1(-age_hours / span)

    spells = history.spells(IDLE)
    breaks_s = spells.ends_s[~spells.censored]
    breaks_so_far = np.searchsorted(breaks_s, origins_s, "right")
    hourly = np.array([grid.idle_share, grid.observed_share, grid.off_share, grid.observed_share * usual])
    totals = hourly.cumsum(axis=1)
    for span, scale in _ANOMALY_SCALE_BY_HOURS.items():
        idle, observed, off, usually_idle = totals[:, hours - 1] - totals[:, hours - 1 - span]
        values[f"anomaly_{span}h"] = scale * (idle - usually_idle) / (observed + 1)
        if f"off_share_{span}h" in FEATURES.names:
            breaks = breaks_so_far - np.searchsorted(breaks_s, origins_s - span * HOUR, "right")
            rate = (breaks + _PRIOR_BREAKS) / (idle + _PRIOR_IDLE_HOURS)
            values[f"break_rate_{span}h"] = _BREAK_RATE_SCALE * np.log(rate / _TYPICAL_BREAKS_PER_HOUR)
            values[f"off_share_{span}h"] = _OFF_SHARE_SCALE * off / (observed + 1)
    return FEATURES.stack(values, origins_s.shape).T
