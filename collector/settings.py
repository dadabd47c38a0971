"""The collector's settings."""

from idlecast.protocol.topics import check_id
from idlecast.runtime.settings import CommonSettings

_RANGES = {
    "http_port": (0, 65535),
    "mqtt_port": (0, 65535),
    "wss_port": (0, 65535),
    "retention_days": (1, 36500),
    "max_hosts": (1, 10**7),
    "messages_per_minute": (1, 10**9),
    "message_burst": (1, 10**9),
}


class CollectorSettings(CommonSettings, frozen=True, kw_only=True):
    """Port 0 means any free port. The two message limits hold for each host, and for its history apart."""

    http_host: str = "127.0.0.1"
    http_port: int = 8377
    mqtt_host: str = "127.0.0.1"
    mqtt_port: int = 1883
    public_host: str | None = None
    wss_port: int | None = None
    wss_host: str | None = None
    wss_url: str | None = None
    require_login: bool = False
    retention_days: int = 400
    max_hosts: int = 500_000
    messages_per_minute: int = 60
    message_burst: int = 300
    per_host_metrics: bool = False

    def __post_init__(self) -> None:
        check_id("fleet", self.fleet)
        for name, (lowest, highest) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not lowest <= value <= highest:
                raise ValueError(f"{name} must be from {lowest} to {highest}, not {value}")
        if self.wss_port is None and (self.wss_host or self.wss_url):
            raise ValueError("wss_host and wss_url need wss_port, which turns the WebSocket listener on")
        if self.wss_port and self.wss_port in (self.mqtt_port, self.http_port):
            raise ValueError(f"wss_port needs a port of its own; {self.wss_port} is mqtt_port or http_port")
        for name in ("http_host", "mqtt_host", "public_host", "wss_host"):
            host = getattr(self, name)
            if host is not None and (not host or any(sign.isspace() or sign in "/@" for sign in host)):
                raise ValueError(f"{name} must be a host name or an IP address, not {host!r}")
