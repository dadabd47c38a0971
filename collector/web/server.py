"""uvicorn on a thread, on a socket that is bound first so that a taken port is found out at once."""

import errno
import ipaddress
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
from starlette.types import ASGIApp

from idlecast.collector.web.stalls import protocol_that_ends_stalls
from idlecast.runtime.addresses import is_loopback
from idlecast.runtime.errors import Failure, InputError


def _is_well_formed(host: str) -> bool:
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return True
    with suppress(UnicodeError):
        labels = host.encode("idna").decode().removesuffix(".").split(".")
        return all(re.fullmatch(r"[\w-]+", label) for label in labels) and not labels[-1].isdigit()
    return False


def _listen(host: str, port: int) -> socket.socket:
    """An address that may yet come up is a `Failure`, which systemd retries. It never retries an `InputError`."""
    malformed = InputError(f"{host!r} is not a host name or an IP address; fix --http-host")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        listener = socket.create_server(address, family=family, backlog=512)
    except UnicodeError:
        raise malformed from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Failure(f"HTTP port {port} is taken; stop what uses it, or choose another with --http-port") from None
        cause = (error.strerror or str(error)).partition(" (while")[0]
        problem = f"cannot listen on {host} port {port} ({cause})"
        if isinstance(error, socket.gaierror) and not _is_well_formed(host):
            raise malformed from None
        if error.errno == errno.EACCES:
            raise InputError(f"{problem}; choose another with --http-port") from None
        raise Failure(f"{problem}; try again once the network is up, or fix --http-host") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # inherited; saves 40 ms on each answer
    return listener


class HttpServer:
    def __init__(self, host: str, port: int) -> None:
        self._socket = _listen(host, port)
        bound, port = self._socket.getsockname()[:2]
        address = ipaddress.ip_address(bound)
        self.needs_token = not is_loopback(bound)
        if address.is_unspecified:
            address = ipaddress.ip_address("::1" if address.version == 6 else "127.0.0.1")
        self.url = f"http://[{address}]:{port}" if address.version == 6 else f"http://{address}:{port}"
        self._thread: threading.Thread | None = None

    @contextmanager
    def serving(self, app: ASGIApp) -> Iterator[None]:
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            access_log=False,
            http=protocol_that_ends_stalls(),
            lifespan="off",
            ws="none",
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        server = uvicorn.Server(config)
        self._thread = threading.Thread(target=server.run, args=([self._socket],), name="http", daemon=True)
        self._thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            self._thread.join(5)

    def alive(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def close(self) -> None:
        self._socket.close()
