"""The collector as one object to start and stop."""

from contextlib import ExitStack
from typing import Self

from idlecast.collector.core import Core, OwnBroker
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.web.address_file import advertised
from idlecast.collector.web.app import create_app
from idlecast.collector.web.http_token import http_token
from idlecast.collector.web.server import HttpServer
from idlecast.protocol.access import Access
from idlecast.runtime.folders import exclusive, prepare_folder


class Collector:
    """Runs in threads of its own from entry to exit, whether or not the broker can be reached."""

    url: str
    core: Core

    def __init__(self, settings: CollectorSettings, access: Access, own_broker: OwnBroker | None = None) -> None:
        self.settings = settings
        self._access = access
        self._own_broker = own_broker

    def __enter__(self) -> Self:
        settings = self.settings
        with ExitStack() as stack:
            stack.enter_context(exclusive(prepare_folder(settings.data_dir), "collector"))
            self._http = HttpServer(settings.http_host, settings.http_port)
            stack.callback(self._http.close)
            token = http_token(settings.data_dir) if self._http.needs_token else None
            self.core = stack.enter_context(Core(settings, self._access, self._own_broker))
            stack.enter_context(self._http.serving(create_app(self.core, token)))
            stack.callback(self.core.events.close)  # first, as the server waits for its open streams
            self.url = self._http.url
            stack.enter_context(advertised(settings.data_dir, self.url))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def alive(self) -> bool:
        """Whether every thread is at work. A broker that is down or a full disk is no reason to restart."""
        return self.core.alive() and self._http.alive()
