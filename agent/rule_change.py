"""Remembers when the meaning of busy last changed. The history before that says less about what comes next."""

import zlib
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from idlecast.agent.policies import RuleSettings
from idlecast.agent.quiet_hours import QuietHours
from idlecast.models.forecaster import LEARNING_HOURS
from idlecast.models.history import BUSY, HOUR, IDLE, MINUTE, OFF, WEEK, History

# Version 0.1.0 stored no rule, and these were all its settings.
_FIRST_RELEASE_SETTINGS = {
    "busy_above_percent",
    "idle_below_percent",
    "calm_s",
    "busy_on_battery",
    "keyboard_idle_s",
    "quiet_hours",
    "guest_cgroups",
    "guest_users",
    "guest_processes",
}


class RuleRecord(Struct, frozen=True):
    """`changed_at_s` is None while the whole history was recorded under this rule."""

    fingerprint: dict[str, Any]
    changed_at_s: int | None = None

    def is_learning(self, history: History, now_s: int) -> bool:
        if self.changed_at_s is None:
            return False
        start_s = np.array([self.changed_at_s])
        end_s = np.array([now_s])
        known_s = sum(history.seconds_in(state, start_s, end_s)[0] for state in (IDLE, BUSY, OFF))
        return bool(known_s < LEARNING_HOURS * HOUR)


def _fingerprint(rule: RuleSettings) -> dict[str, Any]:
    """The same for two spellings of one rule. It omits defaults, so that a release may add a setting."""
    defaults = asdict(RuleSettings())
    values = {name: value for name, value in asdict(rule).items() if value != defaults[name] and name != "policy"}
    if not rule.busy_on_gpu:
        values.pop("busy_above_gpu_percent", None)
    for name, value in values.items():
        if name == "quiet_hours":
            quiet = QuietHours(value)
            values[name] = zlib.crc32(bytes(map(quiet.covers, range(0, WEEK, MINUTE))))
        elif isinstance(value, tuple):
            values[name] = sorted({item.lower() if name.endswith("_processes") else item for item in value})
    return values


def record_rule(stored: RuleRecord | None, rule: RuleSettings, recorded_until_s: int | None) -> RuleRecord:
    """The record once `rule` is in force. `recorded_until_s` is None for an agent that has observed nothing yet."""
    fingerprint = _fingerprint(rule)
    if stored is None:
        is_unchanged = fingerprint.keys() <= _FIRST_RELEASE_SETTINGS
        return RuleRecord(fingerprint, None if is_unchanged else recorded_until_s)
    return stored if stored.fingerprint == fingerprint else RuleRecord(fingerprint, recorded_until_s)
