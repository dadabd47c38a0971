"""Seconds since the keyboard or mouse was last used. It never reads what was typed."""

import ctypes
import os
import select
import sys
import time
from contextlib import suppress
from pathlib import Path

from idlecast.agent.sensors.contract import NoData, PresenceSensor
from idlecast.agent.settings import AgentSettings


class KeyboardSensor(PresenceSensor):
    """On Linux it watches terminals and, where it may open them, the input devices, so Wayland works too."""

    name = "keyboard"
    reason = "the keyboard or mouse was used lately"

    def __init__(self, settings: AgentSettings, dev: Path = Path("/dev")) -> None:
        super().__init__(settings)
        self._dev = dev
        self._open: dict[Path, int] = {}
        self._used_at_s = float("-inf")

    def is_enabled(self) -> bool:
        return self.settings.keyboard_idle_s > 0

    def is_busy(self) -> bool:
        idle_s = self.idle_s()
        if idle_s is None:
            raise NoData("finds no terminal or input device that it may watch")
        return idle_s < self.settings.keyboard_idle_s

    def idle_s(self) -> float | None:
        """None when there is nothing to watch."""
        if sys.platform == "win32":
            info = (ctypes.c_uint32 * 2)(8, 0)
            if not ctypes.windll.user32.GetLastInputInfo(ctypes.byref(info)):
                return None
            return (ctypes.windll.kernel32.GetTickCount() - info[1]) % 2**32 / 1e3
        if sys.platform == "darwin":
            graphics = ctypes.CDLL("/System/Library/Frameworks/CoreGraphics.framework/CoreGraphics")
            graphics.CGEventSourceSecondsSinceLastEventType.restype = ctypes.c_double
            return float(graphics.CGEventSourceSecondsSinceLastEventType(1, ctypes.c_uint32(0xFFFFFFFF)))
        ages_s = self._device_ages_s()
        for terminal in (*self._dev.glob("pts/[0-9]*"), *self._dev.glob("tty[0-9]*")):
            with suppress(OSError):
                ages_s.append(abs(time.time() - terminal.stat().st_atime))
        return min(ages_s, default=None)

    def _device_ages_s(self) -> list[float]:
        # That a device has events waiting is all we need: closing it discards them unread.
        for device, descriptor in list(self._open.items()):
            if select.select([descriptor], [], [], 0)[0]:
                self._used_at_s = time.monotonic()
                os.close(self._open.pop(device))
        for device in self._dev.glob("input/by-path/*-event-*"):
            if device not in self._open and device.name.endswith(("kbd", "mouse")):
                with suppress(OSError):
                    self._open[device] = os.open(device, os.O_RDONLY | os.O_NONBLOCK)
        return [time.monotonic() - self._used_at_s] if self._open else []
