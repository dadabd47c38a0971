"""Gets a paho client through to its broker: TCP, then as needed a proxy's tunnel, TLS and a WebSocket.

paho's own proxy support needs PySocks, whose mere presence makes every connection obey `mqtt_proxy`. So paho is
told to connect to the proxy, and the tunnel is opened in the hook that it offers next: the TLS context.
"""

import socket
import ssl
from typing import cast

from paho.mqtt.client import Client, WebsocketConnectionError

from idlecast.protocol.access import DEFAULT_WEBSOCKET_PATH, Access
from idlecast.protocol.proxy import Proxy, ProxyError, authority, proxy_from_environment
from idlecast.runtime.errors import InputError

CHECK_THE_PATH = f"check the port and the path, which is {DEFAULT_WEBSOCKET_PATH} on the embedded broker"
# NATS sends small frames only to a name that begins like this. paho copies a frame anew for each read within it, so
# a fleet's retained forecasts in one huge frame would cost time in the square of their number.
_USER_AGENT = "Mozilla/5.0 (compatible; idlecast)"


class _TunnellingContext:
    """Stands in for an `SSLContext`. The certificate is checked against the broker's name, not the proxy's."""

    def __init__(self, tls: ssl.SSLContext, proxy: Proxy, host: str, port: int) -> None:
        self.check_hostname = tls.check_hostname
        self.reached_proxy = False
        self._tls = tls
        self._proxy = proxy
        self._host = host
        self._port = port

    def wrap_socket(self, to_proxy: socket.socket, **_: object) -> ssl.SSLSocket:
        self.reached_proxy = True
        with to_proxy:  # closes it on failure; on success the TLS socket has taken it over
            self._proxy.open_tunnel(to_proxy, self._host, self._port)
            return self._tls.wrap_socket(to_proxy, server_hostname=self._host, do_handshake_on_connect=False)


def _proxy_for(access: Access) -> Proxy | None:
    """The environment counts only for wss://, so that a variable meant for browsers never diverts plain MQTT."""
    if access.proxy is None or isinstance(access.proxy, Proxy):
        return access.proxy if access.tls else None
    return proxy_from_environment(*access.address()) if access.websocket else None


def connect(client: Client, access: Access, tls: ssl.SSLContext | None, keepalive_s: int) -> None:
    """Raises `OSError` or `ValueError`, which `explain_failure` puts into words."""
    host, port = access.address()
    if access.websocket:
        # paho would name the proxy in these, and writes an IPv6 address without its brackets.
        site = authority(host, port).removesuffix(":443")
        headers = {"Host": site, "Origin": f"https://{site}"}
        client.ws_set_options(access.websocket_path, headers | {"User-Agent": _USER_AGENT})
    proxy = _proxy_for(access)
    if tls and proxy:
        tunnel = _TunnellingContext(tls, proxy, host, port)
        client.tls_set_context(cast(ssl.SSLContext, tunnel))
        try:
            client.connect(proxy.host, proxy.port, keepalive_s)
        except OSError as error:
            if tunnel.reached_proxy:
                raise
            raise ProxyError(f"cannot reach {proxy} ({_reason(error)}); check the proxy's address") from None
    else:
        if tls:
            client.tls_set_context(tls)
        client.connect(host, port, keepalive_s)


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)


def explain_failure(error: OSError | ValueError, access: Access) -> str:
    """The cause and, after a semicolon, the fix."""
    if isinstance(error, ProxyError | InputError):
        return str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        fix = "check the address and token"
        if access.websocket and access.ca_pem:
            fix += ", or set trust_system_ca if a web server with a public certificate stands in front"
        return f"its certificate is not trusted ({error.verify_message}); {fix}"
    if isinstance(error, WebsocketConnectionError):
        return f"it is not a WebSocket endpoint, or the broker behind it is down; {CHECK_THE_PATH}"
    if access.websocket and isinstance(error, ssl.SSLError):
        return f"the TLS handshake failed ({error.reason or _reason(error)}); check that this port serves wss://"
    if access.websocket and _proxy_for(access) is None:
        return f"cannot connect ({_reason(error)}); check that it is running, and set proxy if this network needs one"
    return f"cannot connect ({_reason(error)}); check that it is running"
