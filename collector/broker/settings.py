"""The collector's settings together with those of its embedded broker."""

from idlecast.collector.settings import CollectorSettings


class ServerSettings(CollectorSettings, frozen=True, kw_only=True):
    require_login: bool = False
