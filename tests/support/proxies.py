"""A real HTTP proxy on loopback."""

import os
import subprocess

from idlecast.protocol.proxy import Proxy
from idlecast.runtime.children import tied_to_parent
from tests.support.brokers import program
from tests.support.waiting import free_port, is_listening, wait_until

PROXY_PASSWORD = "open-sesame"


def clear_proxy_variables(monkeypatch):
    """So that the proxy of whoever runs the tests plays no part."""
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


class Tinyproxy:
    """Demands a login. `config` is added to its settings."""

    def __init__(self, folder, config=""):
        self.port = free_port()
        self.url = f"http://volunteer:{PROXY_PASSWORD}@127.0.0.1:{self.port}"
        self.proxy = Proxy.parse(self.url)
        self._log = folder / f"tinyproxy-{self.port}.log"
        self._config = folder / f"tinyproxy-{self.port}.conf"
        self._config.write_text(
            f'Listen 127.0.0.1\nPort {self.port}\nLogFile "{self._log}"\nLogLevel Connect\nTimeout 600\n'
            f"MaxClients 50\nBasicAuth volunteer {PROXY_PASSWORD}\n{config}\n"
        )

    def tunnels(self, host, port):
        """How often its own log says that it was asked for this tunnel."""
        return self._log.read_text().count(f"CONNECT {host}:{port} ")

    def __enter__(self):
        self.process = subprocess.Popen([program("tinyproxy"), "-d", "-c", self._config], preexec_fn=tied_to_parent())
        wait_until(lambda: is_listening(self.port) or self.process.poll() is not None, "tinyproxy")
        assert self.process.poll() is None
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
