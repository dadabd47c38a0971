"""The HTTP side, over a real socket."""

import socket
import subprocess
import time
from contextlib import closing
from unittest import mock

import httpx
import jsonschema
import pytest

from idlecast.collector.broker.enrolment import revoke
from idlecast.collector.broker.logins import Login, editing_logins
from idlecast.collector.web import server
from idlecast.collector.web.guard import COOKIE
from idlecast.collector.web.http_token import TOKEN_FILE, http_token
from idlecast.protocol.messages import Hour
from idlecast.runtime.errors import InputError
from tests.collector.support import batch, guarded, publisher, serving, spells, status
from tests.support.brokers import program
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until


@pytest.fixture
def http(collector):
    now_s = int(time.time())
    collector.send(*(sample_forecast(f"h{n}", mean_life_s=9000 * n, label=f"Lab {n % 2}") for n in range(1, 8)))
    hour = Hour(now_s // 3600 * 3600 - 7200, 0, 3600, 1, 1, 3600, None)
    collector.send(batch([*spells(4, now_s - 900), hour], host="h1"), status("paused", "h7"))
    wait_until(lambda: collector.http.get("/api/v1/hosts?status=paused").json()["total"])
    return collector.http


def names(page):
    return [host["host"] for host in page["hosts"]]


def test_hosts_are_paged_searched_and_filtered(http):
    address, pages = "/api/v1/hosts?limit=4&state=idle", []
    while address:
        pages.append(names(page := http.get(address).json()))
        address = page["next"]
    assert pages == [["h2", "h4", "h6", "h1"], ["h3", "h5"]]
    assert names(http.get("/api/v1/hosts?search=lAB 1").json()) == ["h1", "h3", "h5", "h7"]
    assert names(http.get("/api/v1/hosts", params={"search": "%' OR 1 --"}).json()) == []
    assert names(http.get("/api/v1/pick?duration=4h&count=2&label=lab 1").json()) == ["h5", "h3"]


def test_answers_match_the_openapi_description(http):
    description = http.get("/openapi.json").json()
    examples = {"/api/v1/hosts/{id}": "/api/v1/hosts/h1", "/api/v1/pick": "/api/v1/pick?duration=4h&replicas_for=0.9"}
    routes = description["paths"].keys() - {"/metrics", "/api/v1/events", "/api/v1/assign"}
    assert "Batch" in str(description["paths"]["/api/v1/assign"]["post"]["requestBody"])
    assert len(routes) == 7
    for route in routes:
        answers = description["paths"][route]["get"]["responses"]
        schema = answers["200"]["content"]["application/json"]["schema"] | {"components": description["components"]}
        jsonschema.validate(http.get(examples.get(route, route)).raise_for_status().json(), schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({}, schema)
        assert "422" not in answers


def test_a_wrong_request_gets_a_line_that_names_the_cause(http):
    for address, code, words in [
        ("pick", 400, "duration is required"),
        ("pick?duration=soon", 400, "write it like"),
        ("pick?duration=90d", 400, "at most 30 days"),
        ("pick?duration=1h&min_chance=nan", 400, "min_chance should be"),
        ("pick?duration=1h&replicas_for=1", 400, "replicas_for should be less than 1"),
        ("pick?duration=1h&cores=4", 400, "cores is not a parameter"),
        ("capacity?hours=4", 400, "hours is not a parameter"),
        ("hosts/nobody?full=1", 400, "full is not a parameter"),
        ("hosts?limit=100000", 400, "limit should be"),
        ("hosts?state=asleep", 400, "'idle'"),
        ("hosts/nobody", 404, "no host 'nobody'"),
        ("nothing", 404, "no such route"),
    ]:
        answer = http.get(f"/api/v1/{address}")
        assert (answer.status_code, words in answer.json()["error"]) == (code, True), (address, answer.text)


@pytest.mark.parametrize("per_host", [False, True])
def test_metrics_pass_promtool_and_name_hosts_only_on_request(mosquitto, tmp_path, per_host):
    with serving(tmp_path, mosquitto.access, per_host_metrics=per_host) as collector, publisher(mosquitto.access) as to:
        to.deliver("idlecast/v1/default/host-1/status", b"{")
        to.send(sample_forecast())
        wait_until(lambda: 'idlecast_hosts{state="idle",status="online"} 1.0' in collector.http.get("/metrics").text)
        text = collector.http.get("/metrics").text
    subprocess.run([program("promtool"), "check", "metrics"], input=text.encode(), check=True)
    assert 'idlecast_refused_messages_total{reason="malformed"} 1.0' in text
    assert ("host-1" in text) == per_host


def test_on_loopback_only_our_own_names_are_answered(http):
    codes = {"localhost:1": 200, "[::1]:80": 200, "rebound.example": 403, "127.0.0.1.example": 403, "[": 403}
    assert {name: http.get("/api/v1/hosts", headers={"Host": name}).status_code for name in codes} == codes


def test_only_loopback_addresses_go_without_a_token():
    with closing(server.HttpServer("127.0.0.1", 0)) as local:
        assert not local.needs_token
    with socket.create_server(("127.0.0.1", 0)) as listener:  # tests listen on loopback alone
        everywhere = mock.Mock(wraps=listener, getsockname=lambda: ("0.0.0.0", 80))
        with mock.patch.object(server, "_listen", return_value=everywhere):
            assert server.HttpServer("0.0.0.0", 80).needs_token


def test_beyond_loopback_everything_but_health_needs_the_token(mosquitto, tmp_path, caplog):
    caplog.set_level("DEBUG", "idlecast")
    with guarded(tmp_path, mosquitto.access) as collector:
        http, token = collector.http, http_token(tmp_path)
        assert http.get("/healthz").status_code == 200
        for route in ("/", "/metrics", "/openapi.json", "/api/v1/hosts", "/api/v1/forecasts"):
            assert http.get(route, params={"token": token}).status_code == 401
            assert http.get(route, headers={"Authorization": b"Bearer \xe9"}).status_code == 401
            assert http.get(route, headers={"Cookie": f"{COOKIE}=9999999999.abc"}).status_code == 401
            assert http.get(route, headers={"Authorization": f"Bearer {token}"}).status_code == 200
        assert http.post("/login", data={"token": "wrong"}).status_code == 401
        assert http.post("/login", data={"token": "x" * 9000}).status_code == 413
        cookie = http.post("/login", data={"token": token}).headers["set-cookie"]
        assert "HttpOnly" in cookie and token not in cookie
        assert http.get("/").status_code == 200
        assert httpx.get(collector.url, trust_env=False).status_code == 401
    assert token not in caplog.text
    assert (tmp_path / TOKEN_FILE).stat().st_mode & 0o777 == 0o600


def test_a_coordinators_own_token_and_session_end_with_its_login(mosquitto, tmp_path):
    reader, host = Login("coordinator", "default"), Login("host", "default")
    with guarded(tmp_path, mosquitto.access) as collector:

        def status_with(token):
            return collector.http.get("/api/v1/hosts", headers={"Authorization": f"Bearer {token}"}).status_code

        with editing_logins(tmp_path) as logins:
            logins.users |= {"reader": reader, "host": host}
        assert [status_with(x) for x in (reader.http_token(), reader.password, host.http_token())] == [200, 401, 401]
        collector.http.post("/login", data={"token": reader.http_token()})
        assert collector.http.get("/").status_code == 200
        revoke(tmp_path, "reader")
        assert status_with(reader.http_token()) == collector.http.get("/").status_code == 401


def test_an_emptied_token_file_does_not_open_the_door(tmp_path):
    (tmp_path / TOKEN_FILE).write_text("\n")
    with pytest.raises(InputError, match="delete it"):
        http_token(tmp_path)
