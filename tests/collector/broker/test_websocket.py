"""The embedded broker's WebSocket listener."""

import json
import socket
import ssl

import msgspec
import psutil
import pytest
from msgspec.structs import replace

from idlecast.collector.broker.embedded import STATE_FILE, BrokerState, EmbeddedBroker
from idlecast.collector.broker.enrolment import enroll, revoke
from idlecast.collector.broker.nats_config import Listener, WebSocketListener
from idlecast.collector.settings import CollectorSettings
from idlecast.protocol.access import Access
from idlecast.runtime.errors import Failure, InputError
from tests.support.access_rules import assert_rules_hold, refusal
from tests.support.brokers import connected
from tests.support.proxies import clear_proxy_variables
from tests.support.waiting import wait_until


@pytest.fixture(scope="module", params=[False, True], ids=["open on loopback", "logins required"])
def running(tmp_path_factory, request):
    listener = Listener(require_login=request.param)
    with EmbeddedBroker(tmp_path_factory.mktemp("nats"), listener, websocket=WebSocketListener()) as broker:
        yield broker


@pytest.fixture(autouse=True)
def no_inherited_proxy(monkeypatch):
    clear_proxy_variables(monkeypatch)


def login(broker, role="host"):
    return enroll(broker.folder, role, "default", wss=True).access


def test_it_is_off_by_default_and_the_state_file_is_as_released(nats):
    assert len([each for each in psutil.Process(nats.pid).net_connections() if each.status == "LISTEN"]) == 2
    state = json.loads((nats.folder / STATE_FILE).read_bytes())
    assert (list(state), len(state["listener"])) == (["listener", "pid", "logins_revision"], 4)
    with pytest.raises(InputError, match="--wss-port"):
        login(nats)


def test_each_role_has_only_its_own_rights(running):
    assert_rules_hold(running.access, login(running), login(running), login(running, "coordinator"))


def test_nobody_gets_in_without_a_login(running):
    access = login(running)
    assert "refused the login" in refusal(Access(access.url, ca_pem=access.ca_pem))
    assert "refused the login" in refusal(replace(access, password="wrong"))


def test_a_login_cannot_speak_the_brokers_own_protocol(running):
    access = login(running)
    tls = ssl.create_default_context(cadata=access.ca_pem)
    hello = f"CONNECT {json.dumps({'user': access.username, 'pass': access.password})}\r\nPING\r\n".encode()
    with tls.wrap_socket(socket.create_connection(access.address(), 30), server_hostname="localhost") as link:
        link.sendall(
            b"GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
        )
        assert b" 101 " in link.recv(4096)
        link.sendall(bytes([0x82, 0x80 | len(hello), 0, 0, 0, 0]) + hello)  # one binary frame, masked with zeros
        answer = b""
        while b"PONG" not in answer and (more := link.recv(4096)):
            answer += more
    assert b"Authorization Violation" in answer


def test_revoking_drops_that_connection_and_no_other(running):
    access = login(running)
    with connected(access) as revoked, connected(login(running)) as other:
        revoke(running.folder, access.username)
        wait_until(lambda: "refused the login" in (revoked.problem or ""))
        assert (other.ready.is_set(), other.connects) == (True, 1)


def test_an_ordinary_token_works_at_the_wss_address(running):
    access = enroll(running.folder, "host", "default").access
    assert not access.websocket
    with connected(replace(access, url=running.websocket.url("127.0.0.1"))) as host:
        assert host.deliver(f"idlecast/v1/default/{access.username}/history", b"")


@pytest.mark.parametrize(
    ("listener", "websocket", "wss", "url", "pinned"),
    [
        (Listener("0.0.0.0", 8883, "a.example"), ("0.0.0.0", 443), False, "mqtts://a.example:8883", True),
        (Listener("0.0.0.0", 8883, "a.example"), ("0.0.0.0", 443), True, "wss://a.example:443/mqtt", True),
        (Listener(public_host="a.example"), ("0.0.0.0", 443), False, "wss://a.example:443/mqtt", True),
        (Listener(), ("127.0.0.1", 8443, "wss://b.example/fleet"), False, "wss://b.example/fleet", False),
    ],
)
def test_a_token_names_an_address_that_other_machines_can_reach(tmp_path, listener, websocket, wss, url, pinned):
    state = BrokerState(listener, 1, 0, WebSocketListener(*websocket))
    (tmp_path / STATE_FILE).write_bytes(msgspec.json.encode(state))
    access = enroll(tmp_path, "host", "default", wss=wss).access
    assert (access.url, access.ca_pem is not None) == (url, pinned)


def test_bad_settings_name_the_fix(tmp_path):
    with pytest.raises(ValueError, match="need wss_port"):
        CollectorSettings(data_dir=tmp_path, wss_url="wss://a.example")
    with pytest.raises(ValueError, match="port of its own"):
        CollectorSettings(data_dir=tmp_path, wss_port=1883)
    with pytest.raises(InputError, match="--wss-url"):
        WebSocketListener(public_url="https://a.example").check()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(Failure, match=r"in use.*--wss-port"):
        EmbeddedBroker(tmp_path, Listener(), websocket=WebSocketListener(port=taken.getsockname()[1])).__enter__()
