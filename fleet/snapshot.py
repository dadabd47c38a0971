"""The retained messages that one connection brought, set against what the reader knew before it. Evidence for `Belief`.

Past its queue's limit a broker drops them unsaid, and it says nothing of a topic that was cleared.
"""

from idlecast.fleet.view import RETAINED_HOSTS, FleetView
from idlecast.protocol.messages import Run, Status

_NEVER_DROPPED = 1000  # Mosquitto's default queue
_UNPAIRED_SHARE = 0.01


class Snapshot:
    """`before` is the view as the connection is made. Unless `is_sent`, it is a resumed session, which gets none."""

    def __init__(self, before: FleetView, *, is_sent: bool = True) -> None:
        self.missing_forecasts = set(before.rows)
        self.missing_standings = set(before.standings.rows)
        self.has_outlived_break = False
        """Whether the broker has kept its store: it still holds the status of a run from before."""
        self.is_sent = is_sent
        self._standings = 0
        self._runs_before = before.runs()
        self._is_online: dict[str, bool] = {}
        self._forecasts: set[str] = set()

    def count_status(self, status: Status) -> None:
        self._is_online[status.host] = status.status == "online"
        self.has_outlived_break |= not self.is_new_run(status.host, status.run)

    def count_forecast(self, host: str) -> None:
        self._forecasts.add(host)

    def count_standing(self) -> None:
        self._standings += 1

    def is_new_run(self, host: str, run: Run) -> bool:
        return run != self._runs_before.get(host)

    def may_have_overflowed(self) -> bool:
        return len(self._is_online) + len(self._forecasts) + self._standings >= _NEVER_DROPPED

    def is_whole(self) -> bool:
        """An online host retains both a status and a forecast, so dropped messages show as halves of pairs."""
        if not self.is_sent or len(self._is_online) > RETAINED_HOSTS:
            return False
        if not self.may_have_overflowed():
            return True
        unpaired = len(self._forecasts - self._is_online.keys())
        unpaired += sum(is_online and host not in self._forecasts for host, is_online in self._is_online.items())
        return unpaired <= _UNPAIRED_SHARE * len(self._is_online)
