"""Whether the machine runs on its battery."""

import psutil

from idlecast.agent.sensors.contract import PresenceSensor


class BatterySensor(PresenceSensor):
    name = "battery"
    reason = "the machine is on battery"

    def is_enabled(self) -> bool:
        return self.settings.busy_on_battery

    def is_busy(self) -> bool:
        try:
            battery = psutil.sensors_battery()
        except (AttributeError, FileNotFoundError):  # this platform or machine has no power supplies to list
            return False
        return battery is not None and battery.power_plugged is False
