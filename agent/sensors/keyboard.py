"""Whether a keyboard, mouse, gamepad or terminal was used lately. It never reads what was typed."""

import ctypes
import math
import sys
import time

from idlecast.agent.policies import RuleSettings
from idlecast.agent.sensors.contract import NoData, PresenceSensor, SensorContext
from idlecast.agent.sensors.linux.evdev import InputDevices
from idlecast.agent.sensors.linux.terminals import last_typed_at_s
from idlecast.runtime.durations import format_duration

_DEVICE_REASON = "the keyboard, mouse or gamepad was used lately"
_TERMINAL_REASON = "someone typed in a terminal lately"


class KeyboardSensor(PresenceSensor):
    name = "keyboard"
    reason = _DEVICE_REASON

    def __init__(self, settings: RuleSettings, context: SensorContext) -> None:
        super().__init__(settings, context)
        self._devices = InputDevices(context.root)
        self._used_at_s = -math.inf

    def is_enabled(self) -> bool:
        return self.settings.keyboard_idle_s > 0

    def condition(self) -> str:
        return f"for {format_duration(self.settings.keyboard_idle_s)} after input"

    def wants_sample(self) -> bool:
        return sys.platform == "linux" and self._devices.has_events()

    def close(self) -> None:
        self._devices.close()

    def is_busy(self) -> bool:
        return self.idle_s() < self.settings.keyboard_idle_s

    def idle_s(self) -> float:
        if sys.platform == "win32":
            info = (ctypes.c_uint32 * 2)(8, 0)
            if not ctypes.windll.user32.GetLastInputInfo(ctypes.byref(info)):
                raise NoData("cannot see this session's input; set keyboard_idle_s = 0")
            return (ctypes.windll.kernel32.GetTickCount() - info[1]) % 2**32 / 1e3
        if sys.platform == "darwin":
            graphics = ctypes.CDLL("/System/Library/Frameworks/CoreGraphics.framework/CoreGraphics")
            graphics.CGEventSourceSecondsSinceLastEventType.restype = ctypes.c_double
            return float(graphics.CGEventSourceSecondsSinceLastEventType(1, ctypes.c_uint32(0xFFFFFFFF)))
        now_s = self.context.awake_s()
        if self._devices.take_events():
            self._used_at_s = now_s
        self.problem = self._device_problem()
        device_idle_s = now_s - self._used_at_s
        typed_at_s = last_typed_at_s(self.context.root)
        terminal_idle_s = math.inf if typed_at_s is None else abs(time.time() - typed_at_s)
        self.reason = _DEVICE_REASON if device_idle_s < self.settings.keyboard_idle_s else _TERMINAL_REASON
        return min(device_idle_s, terminal_idle_s)

    def _device_problem(self) -> str | None:
        """Terminals do not make up for devices: a desktop's owner seldom types in one."""
        if self._devices.unopened:
            return (
                "may not open the keyboard or mouse; run `sudo idlecast install` again or, for an agent that runs "
                "as you, join the group `input`"
            )
        if self.settings.policy == "desktop" and not self._devices.has_opened_any:
            return "finds no keyboard or mouse, so only terminals count; choose another policy if there is none"
        return None
