"""Where the collector listens, and whom a client trusts."""

import errno
import socket
import ssl

import pytest

from idlecast.cli.access import broker_access
from idlecast.collector.broker.certificates import authority_pem
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.web.server import HttpServer
from idlecast.runtime.errors import Failure
from idlecast.systemd.units import unit_text

UNRESOLVED = ("getaddrinfo", socket.gaierror(socket.EAI_NONAME, "Name or service not known"))
UNASSIGNED = ("create_server", OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address"))


@pytest.mark.parametrize(
    ("host", "fault", "status"),
    [
        ("127.0.0.1", UNASSIGNED, 1),
        ("fleet.example", UNRESOLVED, 1),
        ("fe80::1%eth9", UNRESOLVED, 1),
        ("fleet.example:80", UNRESOLVED, 2),
        ("fleet..example", UNRESOLVED, 2),
        ("300.1.1.1", UNRESOLVED, 2),
    ],
)
def test_only_a_malformed_address_stops_systemd_from_retrying(monkeypatch, host, fault, status):
    function, error = fault

    def fail(*_, **__):
        raise error

    monkeypatch.setattr(socket, function, fail)
    with pytest.raises(Failure, match="--http-host") as caught:
        HttpServer(host, 0)
    assert caught.value.exit_status == status


@pytest.mark.parametrize("user", [False, True])
def test_the_collectors_unit_never_gives_up(tmp_path, user):
    unit_section = unit_text("collector", tmp_path, user=user).partition("[Service]")[0]
    assert "\nStartLimitIntervalSec=0\n" in unit_section


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1"])
def test_a_ca_file_may_have_any_comment(tmp_path, encoding):
    (path := tmp_path / "ca.pem").write_text(f"# Autorité\n{authority_pem(tmp_path)}# Zürich\n", encoding)
    access = broker_access(CollectorSettings(data_dir=tmp_path, broker="mqtts://127.0.0.1:1", broker_ca_file=path))
    assert len(ssl.create_default_context(cadata=access.ca_pem).get_ca_certs()) == 1
