import os
import signal
import socket
import stat
from contextlib import contextmanager

import psutil
import pytest
from msgspec.structs import replace

from idlecast.collector.broker import embedded, program
from idlecast.collector.broker.certificates import authority_pem
from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.enrolment import enroll, revoke
from idlecast.collector.broker.nats_config import Listener
from idlecast.collector.core import Core
from idlecast.collector.settings import CollectorSettings
from idlecast.protocol.access import Access, Token
from idlecast.protocol.messages import encode
from idlecast.runtime.errors import Failure, InputError
from tests.collector.support import topic_of
from tests.support.access_rules import assert_rules_hold, refusal
from tests.support.brokers import connected
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until


@pytest.fixture
def secure(tmp_path):
    with EmbeddedBroker(tmp_path / 'a "quoted" földer $HOME', Listener(require_login=True)) as broker:
        yield broker


def test_listens_on_loopback_only_and_leaves_no_child(tmp_path):
    with EmbeddedBroker(tmp_path, Listener()) as broker:
        sockets = psutil.Process(broker.pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        with connected(Access(broker.access.url)) as anonymous:
            assert anonymous.deliver("idlecast/v1/default/a/status", b"{}")
    assert not psutil.pid_exists(broker.pid)


def test_a_killed_broker_is_restarted_with_its_retained_messages(nats):
    with connected(nats.access) as client:
        assert client.deliver("idlecast/v1/default/a/status", b"kept", retain=True)
        with connected(nats.access, "idlecast/v1/default/+/status") as reader:
            wait_until(lambda: reader.received)
        os.kill(nats.pid, signal.SIGKILL)
        wait_until(lambda: client.connects == 2)
    with connected(nats.access, "idlecast/v1/default/+/status") as reader:
        assert wait_until(lambda: reader.received)[0].payload == b"kept"


def test_a_taken_port_names_the_flag(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(Failure, match=r"in use.*--mqtt-port"):
        EmbeddedBroker(tmp_path, Listener(port=taken.getsockname()[1])).__enter__()


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "broker.example"])
def test_beyond_loopback_is_always_secure(host):
    assert Listener(host).secure


def test_each_role_has_only_its_own_rights(secure):
    host, other, coordinator = (enroll(secure.folder, role, "default") for role in ("host", "host", "coordinator"))
    assert_rules_hold(secure.access, Token.parse(host.text()).access, other.access, coordinator.access)


def test_a_stranger_plain_text_and_a_foreign_authority_are_refused(secure, tmp_path):
    access = enroll(secure.folder, "host", "default").access
    assert "refused the login" in refusal(replace(access, username=None))
    assert "refused the login" in refusal(replace(access, password="wrong"))
    assert refusal(replace(access, url=access.url.replace("mqtts", "mqtt")))
    assert "not trusted" in refusal(replace(access, ca_pem=authority_pem(tmp_path)))
    assert "not trusted" in refusal(replace(access, ca_pem=None))


def test_revoking_drops_the_connection_and_spares_the_others(secure):
    gone, kept = (enroll(secure.folder, "host", "default") for _ in range(2))
    with connected(gone.access) as dropped, connected(kept.access) as spared:
        revoke(secure.folder, gone.host)
        wait_until(lambda: "refused the login" in (dropped.problem or ""))
        assert spared.deliver(f"idlecast/v1/default/{kept.host}/status", b"{}", timeout_s=30)
        assert spared.connects == 1
    with pytest.raises(InputError, match="not enrolled"):
        revoke(secure.folder, gone.host)


def test_secrets_are_in_private_files_and_on_no_command_line(secure):
    token = enroll(secure.folder, "host", "default")
    assert {stat.S_IMODE(path.stat().st_mode) for path in secure.folder.iterdir() if path.is_file()} == {0o600}
    shown = " ".join([*psutil.Process(secure.pid).cmdline(), repr(token), repr(secure.access)])
    assert token.access.password not in shown and secure.access.password not in shown


def test_enrolling_needs_a_broker_and_the_right_kind_of_fleet(nats, tmp_path):
    with pytest.raises(Failure, match="start `idlecast collector` first"):
        enroll(tmp_path, "host", "default")
    for role, fleet in [("host", "replay-a"), ("replay", "default")]:
        with pytest.raises(InputError, match="--fleet"):
            enroll(nats.folder, role, fleet)


def test_a_frozen_broker_is_restarted_by_its_own_check(tmp_path):
    with EmbeddedBroker(tmp_path, Listener(), keepalive_s=2) as broker:
        frozen = broker.pid
        os.kill(frozen, signal.SIGSTOP)
        wait_until(lambda: "does not serve" in (broker.problem or ""))
        wait_until(lambda: broker.pid != frozen and broker.problem is None)
        with connected(broker.access) as client:
            assert client.deliver("idlecast/v1/default/a/status", b"{}", timeout_s=60)
    assert not psutil.pid_exists(frozen)


def test_a_store_that_restarts_do_not_help_is_set_aside(tmp_path, monkeypatch):
    monkeypatch.setattr(embedded, "passes_self_check", lambda *_, **__: bool(list(tmp_path.glob("*.corrupt-*"))))
    with EmbeddedBroker(tmp_path, Listener(), keepalive_s=0.2):
        (aside,) = wait_until(lambda: list(tmp_path.glob("broker-store.corrupt-*")))
    assert (aside / "jetstream").is_dir()


def put_on_path(folder, monkeypatch, version):
    script = folder / "nats-server"
    refusal = "echo 'unknown field \"limits\"' >&2; echo >&2; exit 1"
    script.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo "nats-server: v{version}" && exit\n{refusal}\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


def test_the_bundled_program_wins_over_one_on_the_path(tmp_path, monkeypatch):
    put_on_path(tmp_path, monkeypatch, "2.9.10")
    with EmbeddedBroker(tmp_path / "data", Listener()) as broker:
        assert broker.problem is None


@pytest.mark.parametrize(("version", "reason"), [("2.9.10", "is version 2.9.10, and"), ("9.0.0", "unknown field")])
def test_an_unfit_program_on_the_path_fails_with_a_reason(tmp_path, monkeypatch, version, reason):
    put_on_path(tmp_path, monkeypatch, version)
    monkeypatch.setattr(program.metadata, "files", lambda _: None)
    with pytest.raises(Failure, match=reason):
        EmbeddedBroker(tmp_path / "data", Listener()).__enter__()


def test_a_store_that_serves_newcomers_but_not_the_collector_is_set_aside(tmp_path, monkeypatch):
    """With its queue's state damaged, NATS resumes the collector's session and never delivers to it."""

    @contextmanager
    def collecting():
        settings = CollectorSettings(data_dir=tmp_path, http_port=0, keepalive_s=1)
        with EmbeddedBroker(tmp_path, Listener(), 1) as broker, Core(settings, broker.access, broker) as core:
            yield core

    def hears_of(host):
        sample = sample_forecast(host)
        core.connection.publish(topic_of(sample), encode(sample))
        return host in core.view.rows

    monkeypatch.setattr(embedded, "USELESS_RESTARTS_UNTIL_NEW_STORE", 2)
    with collecting() as core:
        wait_until(lambda: hears_of("before"))
    for state in (tmp_path / "broker-store").rglob("o.dat"):
        state.write_bytes(b"damaged" * 9)
    with collecting() as core:
        wait_until(lambda: hears_of("after"))
    assert list(tmp_path.glob("broker-store.corrupt-*"))
