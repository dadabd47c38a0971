"""wss:// and proxies, against both real brokers and a real proxy."""

import random
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import msgspec
import pytest
from msgspec.structs import replace

from idlecast.cli.access import broker_access
from idlecast.client import Fleet
from idlecast.collector.broker.certificates import authority_pem, issue_server_certificate
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.nats_config import Listener, WebSocketListener
from idlecast.protocol.access import Access, Token
from idlecast.protocol.messages import MAX_BYTES
from idlecast.protocol.proxy import Proxy
from idlecast.runtime.errors import InputError
from idlecast.runtime.folders import write_private
from idlecast.runtime.settings import CommonSettings
from tests.support.access_rules import BASE, refusal
from tests.support.brokers import Mosquitto, connected
from tests.support.proxies import PROXY_PASSWORD, Tinyproxy, clear_proxy_variables
from tests.support.waiting import free_port, wait_until


@pytest.fixture(autouse=True)
def no_inherited_proxy(monkeypatch):
    clear_proxy_variables(monkeypatch)


@pytest.fixture
def tinyproxy(tmp_path):
    with Tinyproxy(tmp_path) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nats")
    with EmbeddedBroker(folder, Listener(require_login=True), websocket=WebSocketListener()) as broker:
        yield broker


@pytest.fixture
def nats_wss(embedded):
    return replace(embedded.access, url=f"wss://localhost:{embedded.websocket.port}")


@pytest.fixture
def mosquitto_listeners(tmp_path):
    """Its plain listener, and the one for WebSockets."""
    plain_port = free_port()
    port = free_port()
    pem = tmp_path / "server.pem"
    issue_server_certificate(tmp_path, ["localhost"], pem)
    config = (
        f"listener {plain_port} 127.0.0.1\nlistener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n"
        f"certfile {pem}\nkeyfile {pem}\nallow_anonymous true\n"
    )
    with Mosquitto(tmp_path, config, port):
        yield (
            Access(f"mqtt://127.0.0.1:{plain_port}"),
            Access(f"wss://localhost:{port}", ca_pem=authority_pem(tmp_path)),
        )


@pytest.fixture
def mosquitto_wss(mosquitto_listeners):
    return mosquitto_listeners[1]


@pytest.fixture(params=["nats_wss", "mosquitto_wss"])
def wss(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(
    ("url", "address", "path"),
    [
        ("wss://fleet.example", ("fleet.example", 443), "/mqtt"),
        ("wss://fleet.example/", ("fleet.example", 443), "/"),
        ("WSS://[::1]:8443/a b/%41", ("::1", 8443), "/a%20b/%41"),
    ],
)
def test_wss_addresses(url, address, path):
    access = Access(url)
    assert (access.address(), access.websocket_path, access.tls) == (address, path, True)


@pytest.mark.parametrize("url", ["ws://a", "https://a", "wss://", "wss://a:0", "wss://a/b?key=1", "mqtts://a/mqtt"])
def test_other_addresses_are_refused(url):
    with pytest.raises(InputError, match="wss://HOST"):
        Access(url)


def test_an_access_without_a_proxy_is_stored_as_released():
    stored = msgspec.json.encode(Access("mqtts://a"))
    assert stored == b'{"url":"mqtts://a","username":null,"password":null,"ca_pem":null}'


def test_a_proxy_login_is_decoded_and_never_shown():
    proxy = Proxy.parse("lab%5Cann:p%2Fs@s@proxy.example:3128")
    assert proxy == Proxy("proxy.example", 3128, "lab\\ann", "p/s@s")
    assert f"{proxy} {proxy!r}" == "proxy proxy.example:3128 proxy proxy.example:3128"


@pytest.mark.parametrize("url", ["socks5://u:hush@p:1", "https://u:hush@p", "http://u:hush", "http://u:1/hush@p:1"])
def test_a_bad_proxy_address_is_refused_without_being_shown(url):
    with pytest.raises(InputError, match="write http://HOST:PORT") as raised:
        Proxy.parse(url)
    assert "hush" not in str(raised.value)


def test_a_burst_of_the_largest_history_batches_passes_a_proxy_whole(wss, nats_wss, mosquitto_listeners, tinyproxy):
    # Mosquitto 2.0 sends large messages slowly over a WebSocket, so its collector reads from the other listener.
    collector = wss if wss == nats_wss else mosquitto_listeners[0]
    generator = random.Random(1)
    payloads = [generator.randbytes(MAX_BYTES) for _ in range(40)]
    with connected(collector, f"{BASE}/big/history") as reader, connected(replace(wss, proxy=tinyproxy.proxy)) as host:
        for payload in payloads:
            host.publish(f"{BASE}/big/history", payload)
        wait_until(lambda: len(reader.received) >= len(payloads) or host.connects > 1)
        assert [message.payload for message in reader.received] == payloads
    assert tinyproxy.tunnels(*wss.address()) == 1  # by name: the proxy resolved it


def test_the_will_is_sent_when_the_proxy_dies(wss, tinyproxy):
    topic = f"{BASE}/dying/last-words"
    through_proxy = replace(wss, proxy=tinyproxy.proxy)
    with connected(wss, topic) as reader, connected(through_proxy, will=lambda: (topic, b"lost")):
        tinyproxy.process.kill()
        assert wait_until(lambda: reader.received)[0].payload == b"lost"


@pytest.mark.parametrize("variable", ["HTTPS_PROXY", "https_proxy"])
def test_the_environment_diverts_only_wss(embedded, nats_wss, nats, tinyproxy, monkeypatch, variable):
    def tunnels_made_by(access):
        before = tinyproxy.tunnels(*access.address())
        with connected(access):
            return tinyproxy.tunnels(*access.address()) - before

    monkeypatch.setenv(variable, tinyproxy.url)
    assert tunnels_made_by(nats_wss) == 1
    assert tunnels_made_by(embedded.access) == 0
    assert tunnels_made_by(nats.access) == 0
    assert tunnels_made_by(replace(nats_wss, proxy=None)) == 0
    monkeypatch.setenv("NO_PROXY", "example.org, localhost")
    assert tunnels_made_by(nats_wss) == 0
    assert tunnels_made_by(replace(nats_wss, proxy=tinyproxy.proxy)) == 1
    assert tunnels_made_by(replace(embedded.access, proxy=tinyproxy.proxy)) == 1


def test_a_fleet_takes_a_proxy(nats_wss, tinyproxy):
    with Fleet(Token(nats_wss, "default").text(), proxy=tinyproxy.url) as fleet:
        assert fleet.stale_reason is None
    assert tinyproxy.tunnels(*nats_wss.address()) == 1


def test_each_fault_of_a_proxy_is_named(nats_wss, tinyproxy, tmp_path, monkeypatch, caplog):
    def problem(proxy, **changes):
        return refusal(replace(nats_wss, proxy=proxy, **changes))

    proxy = tinyproxy.proxy
    assert "cannot reach proxy 127.0.0.1" in problem(replace(proxy, port=free_port()))
    assert "refused the proxy login" in problem(replace(proxy, password=f"not-{PROXY_PASSWORD}"))
    assert "needs a proxy login" in problem(replace(proxy, username=None))
    assert "cannot reach 127.0.0.1" in problem(proxy, url=f"wss://127.0.0.1:{free_port()}")
    with Tinyproxy(tmp_path, "ConnectPort 443") as strict:
        assert "forbids CONNECT" in problem(strict.proxy)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=lambda: server.accept()[0].close(), daemon=True).start()
        assert "not answer as an HTTP proxy" in problem(replace(proxy, port=server.getsockname()[1]))
    monkeypatch.setenv("HTTPS_PROXY", tinyproxy.url.replace("http", "socks5"))
    assert "HTTPS_PROXY is not the address" in refusal(nats_wss)
    assert "forbids CONNECT" in caplog.text
    assert PROXY_PASSWORD not in caplog.text


def test_the_certificate_is_checked_against_the_brokers_name_through_a_proxy(mosquitto_wss, tinyproxy):
    access = replace(mosquitto_wss, proxy=replace(tinyproxy.proxy, host="localhost"))
    assert "mismatch" in refusal(replace(access, url=access.url.replace("localhost", "127.0.0.1")))
    assert "not trusted" in refusal(replace(access, ca_pem=None))


def test_a_wrong_path_or_port_is_named(nats_wss, tinyproxy, tmp_path):
    assert "check the port and the path" in refusal(replace(nats_wss, url=f"{nats_wss.url}/elsewhere"))

    issue_server_certificate(tmp_path, ["127.0.0.1"], tmp_path / "server.pem")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.pem")
    requests = []

    class NotFound(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append((self.headers["Host"], self.path))
            self.send_error(404)

    with HTTPServer(("127.0.0.1", 0), NotFound) as website:
        website.socket = tls.wrap_socket(website.socket, server_side=True)
        threading.Thread(target=website.handle_request, daemon=True).start()
        site = f"127.0.0.1:{website.server_port}"
        access = Access(f"wss://{site}/fleet", ca_pem=authority_pem(tmp_path), proxy=tinyproxy.proxy)
        assert "not a WebSocket endpoint" in refusal(access)
    assert requests == [(site, "/fleet")]


def test_the_settings_move_a_token_to_wss_and_a_proxy(tmp_path):
    token = Token(Access("mqtts://fleet.example", "host", "hush", "the fleet's authority"), "default")

    def access(**settings):
        return broker_access(CommonSettings(data_dir=tmp_path, **settings), token)

    assert access(broker="wss://fleet.example") == replace(token.access, url="wss://fleet.example")
    assert access(trust_system_ca=True).ca_pem is None
    assert access(proxy="none").proxy is None
    secret = tmp_path / "secret"
    write_private(secret, b"a/b#c\n")
    assert access(proxy="http://ann@p:3128", proxy_password_file=secret).proxy == Proxy("p", 3128, "ann", "a/b#c")
    with pytest.raises(InputError, match="needs a user's name"):
        access(proxy="http://p:3128", proxy_password_file=secret)
    secret.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        access(proxy="http://ann@p:3128", proxy_password_file=secret)
    with pytest.raises(InputError, match="in clear"):
        broker_access(CommonSettings(data_dir=tmp_path, broker="mqtt://fleet.example", proxy="p:3128"))
