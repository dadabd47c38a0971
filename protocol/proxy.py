"""Which HTTP proxy leads to a broker, and the CONNECT tunnel through it. No message here holds the proxy's password."""

import base64
import socket
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Self
from urllib.parse import unquote, urlsplit

import msgspec

from idlecast.runtime.errors import InputError

# The HTTP modules are imported where they are used: most agents need no proxy, and would hold a megabyte for nothing.
if TYPE_CHECKING:
    import http.client

_HTTP_PORT = 80

DIRECT = "none"
"""As a setting: connect directly, whatever the environment says."""
_TUNNEL_TIMEOUT_S = 10


class ProxyError(OSError):
    """Its text names the cause and the fix."""


def authority(host: str, port: int) -> str:
    """HOST:PORT as HTTP writes it."""
    return f"[{host}]:{port}" if ":" in host else f"{host.encode('idna').decode()}:{port}"


class Proxy(msgspec.Struct, frozen=True):
    host: str
    port: int
    username: str | None = None
    password: str | None = None

    def __repr__(self) -> str:
        return f"proxy {authority(self.host, self.port)}"

    @classmethod
    def parse(cls, url: str, source: str = "proxy") -> Self:
        """As in curl, the scheme may be left out, and a login is percent-encoded."""
        url = url.strip()
        with suppress(ValueError):
            parts = urlsplit(url if "://" in url else f"http://{url}")
            # A bare / ? or # in a password would make the login pass for the address, and show it.
            has_more = parts.path not in ("", "/") or parts.query or parts.fragment
            if parts.scheme == "http" and parts.hostname and parts.port != 0 and not has_more:
                parts.hostname.encode("idna")
                username = unquote(parts.username) if parts.username else None
                password = unquote(parts.password) if parts.password else None
                return cls(parts.hostname, parts.port or _HTTP_PORT, username, password)
        raise InputError(
            f"{source} is not the address of an HTTP proxy; write http://HOST:PORT, or "
            "http://USER:PASSWORD@HOST:PORT with any / ? # or % in the login percent-encoded"
        )

    def open_tunnel(self, to_proxy: socket.socket, host: str, port: int) -> None:
        """Afterwards the socket leads to the host, whose name the proxy has resolved."""
        import http.client

        target = authority(host, port)
        headers = {"Host": target, "User-Agent": "idlecast"}
        if self.username:
            login = f"{self.username}:{self.password or ''}".encode(errors="replace")
            headers["Proxy-Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        to_proxy.settimeout(_TUNNEL_TIMEOUT_S)
        try:
            with closing(http.client.HTTPConnection(self.host, self.port)) as exchange:
                exchange.sock = to_proxy.dup()  # it closes its socket, and the tunnel must stay open
                exchange.request("CONNECT", target, headers=headers)
                response = exchange.getresponse()
                response.close()
        except TimeoutError:
            raise ProxyError(f"{self} does not answer; check its address, and that it can reach {target}") from None
        except (OSError, http.client.HTTPException):
            raise ProxyError(f"{self} does not answer as an HTTP proxy; check its address and port") from None
        if not 200 <= response.status < 300:
            raise ProxyError(f"{self} {self._explain_refusal(response, target)}")

    def _explain_refusal(self, response: "http.client.HTTPResponse", target: str) -> str:
        status = f"HTTP {response.status}"
        if response.status in (401, 407):  # tinyproxy answers a wrong password with 401
            methods = response.getheader("Proxy-Authenticate", "basic")
            if "basic" not in methods.lower():
                return f"takes no Basic login ({status}); for NTLM or Kerberos, go through a local relay"
            if self.username:
                return f"refused the proxy login ({status}); check its user name and password"
            return f"needs a proxy login ({status}); set proxy to http://USER:PASSWORD@HOST:PORT"
        if response.status >= 500 and response.status != 501:
            return f"cannot reach {target} ({status}); check the broker's address, and that it is running"
        return f"forbids CONNECT to {target} ({status}); many allow only port 443, or ask its administrator"


def proxy_from_setting(text: str) -> Proxy | None:
    return None if text.strip().lower() == DIRECT else Proxy.parse(text)


def proxy_from_environment(host: str, port: int) -> Proxy | None:
    """HTTPS_PROXY and NO_PROXY in either case. Without them, Windows and macOS supply the system's setting."""
    import urllib.request

    url = urllib.request.getproxies().get("https")
    if not url or urllib.request.proxy_bypass(host) or urllib.request.proxy_bypass(authority(host, port)):
        return None
    return Proxy.parse(url, "HTTPS_PROXY")
