"""Whether anyone is logged in."""

from idlecast.agent.sensors.contract import NoData, PresenceSensor
from idlecast.agent.sensors.linux import logind


class SessionSensor(PresenceSensor):
    name = "session"
    reason = "someone is logged in"

    def is_enabled(self) -> bool:
        return self.settings.busy_sessions != "none"

    def condition(self) -> str:
        where = "at the machine" if self.settings.busy_sessions == "local" else "here or remotely"
        return f"while anyone is logged in {where}"

    def is_busy(self) -> bool:
        if not logind.is_running(self.context.root):
            raise NoData('cannot see logins, as systemd-logind is not running; start it, or set busy_sessions = "none"')
        logins = logind.count_logins(self.context.root)
        self.reason = "someone is logged in at the machine" if logins.at_seat else "someone is logged in remotely"
        return logins.at_seat > 0 or (self.settings.busy_sessions == "all" and logins.remote > 0)
