"""Judges whether a broker sent all of a fleet's retained messages. Past its queue's limit it drops them unsaid."""

from idlecast.fleet.view import RETAINED_HOSTS
from idlecast.protocol.messages import Forecast, Status

_NEVER_DROPPED = 1000  # Mosquitto's default queue
_UNPAIRED_SHARE = 0.01


class RetainedCounter:
    """An online host retains both a status and a forecast, so dropped messages show as halves of pairs."""

    def __init__(self, connects: int = -1) -> None:
        self.connects = connects
        self._messages = 0
        self._statuses: dict[str, bool] = {}
        self._forecasts: set[str] = set()

    def count(self, message: Status | Forecast | None) -> None:
        self._messages += 1
        if isinstance(message, Status):
            self._statuses[message.host] = message.status == "online"
        elif message:
            self._forecasts.add(message.host)

    def may_have_overflowed(self) -> bool:
        return self._messages >= _NEVER_DROPPED

    def is_whole(self) -> bool:
        if not self.may_have_overflowed():
            return True
        if len(self._statuses) > RETAINED_HOSTS:
            return False
        unpaired = len(self._forecasts - self._statuses.keys())
        unpaired += sum(online and host not in self._forecasts for host, online in self._statuses.items())
        return unpaired <= _UNPAIRED_SHARE * len(self._statuses)
