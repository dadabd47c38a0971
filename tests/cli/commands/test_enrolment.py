"""`enroll` and `revoke` report only what has happened, whichever broker the collector uses."""

import pytest

from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.logins import coordinator_tokens, read_logins
from idlecast.collector.broker.nats_config import Listener
from idlecast.protocol.access import Token
from idlecast.runtime.errors import Failure
from tests.support.brokers import connected
from tests.support.data_folders import Folder
from tests.support.processes import Process

OUTSIDE = "mqtt://127.0.0.1:1"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Its embedded broker has run, and is stopped."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    made = Folder(tmp_path / "data", "first-host")
    made.add_every_other_file()
    return made


def test_no_token_is_made_for_an_outside_broker(folder, monkeypatch):
    monkeypatch.setenv("IDLECAST_BROKER", OUTSIDE)
    before = folder.contents()
    with pytest.raises(Failure, match=f"uses the broker {OUTSIDE}.*Add the login there"):
        folder.command("enroll", "--name", "render2")
    assert folder.contents() == before
    listed = folder.command("enroll", "--list")
    assert "first-host" in listed and f"uses {OUTSIDE} instead" in listed


def test_revoke_ends_what_it_can_and_says_what_is_left(folder, monkeypatch):
    folder.command("enroll", "--role", "coordinator")
    [coordinator] = folder.logins() - {"first-host"}
    monkeypatch.setenv("IDLECAST_BROKER", OUTSIDE)
    with pytest.raises(Failure, match=r"can still connect.*has ended, for HTTP"):
        folder.command("revoke", coordinator)
    assert coordinator_tokens(folder.path, "default") == []
    for _ in range(2):  # with a login here, and then without
        with pytest.raises(Failure, match=r"render1 can still connect.*Remove the login first-host at that broker"):
            folder.command("revoke", "render1")
    assert folder.logins() == set()


def test_a_running_embedded_broker_counts_for_more_than_the_setting(folder, monkeypatch):
    monkeypatch.setenv("IDLECAST_BROKER", OUTSIDE)
    with EmbeddedBroker(folder.path, Listener(require_login=True)):
        token = Token.parse(folder.command("enroll").splitlines()[0])
        with connected(token.access):
            assert "Revoked" in folder.command("revoke", token.host)
    assert token.host not in read_logins(folder.path).users


def test_a_broker_that_the_collector_got_from_a_flag_counts_until_it_starts_without(folder, nats):
    with Process("collector", "--broker", nats.access.url, "--http-port", 0, data_dir=folder.path) as collector:
        assert collector.url
        for command in (["enroll"], ["revoke", "first-host"]):
            with pytest.raises(Failure, match=f"uses the broker {nats.access.url}"):
                folder.command(*command)
        with pytest.raises(Failure, match="still on the broker"):
            folder.command("forget", "first-host", "--yes")
    with Process("collector", "--mqtt-port", 0, "--http-port", 0, data_dir=folder.path) as collector:
        assert collector.url
        collector.stop()
    assert "Keep it secret" in folder.command("enroll")
