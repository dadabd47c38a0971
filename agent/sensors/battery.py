"""Whether the machine runs on its battery."""

import sys

import psutil

from idlecast.agent.sensors.contract import PresenceSensor
from idlecast.agent.sensors.linux.power_supply import is_on_battery


class BatterySensor(PresenceSensor):
    name = "battery"
    reason = "the machine is on battery"

    def is_enabled(self) -> bool:
        return self.settings.busy_on_battery

    def condition(self) -> str:
        return "on battery"

    def is_busy(self) -> bool:
        if sys.platform == "linux":  # there psutil takes a wireless mouse's battery for the machine's
            return is_on_battery(self.context.root)
        battery = psutil.sensors_battery() if hasattr(psutil, "sensors_battery") else None
        return battery is not None and battery.power_plugged is False
