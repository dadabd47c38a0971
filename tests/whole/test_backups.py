"""Backup and restore with real processes on the embedded broker."""

import json
import shutil
import time
from contextlib import closing

import pytest

from idlecast.agent.identity import read_identity
from idlecast.agent.storage.store import read_stored
from idlecast.collector.broker.enrolment import enroll
from idlecast.collector.broker.logins import read_logins
from idlecast.models.history import OFF
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import encode
from idlecast.protocol.retained import clear_retained
from idlecast.runtime.errors import Failure
from tests.support.messages import sample_forecast
from tests.support.processes import Process, run
from tests.support.waiting import free_port


def announce(token):
    with closing(Connection(token.access, subscriptions=[], on_message=lambda message: None)) as connection:
        connection.start_or_fail(15)
        forecast = encode(sample_forecast(token.host, int(time.time())))
        assert connection.deliver(f"idlecast/v1/default/{token.host}/forecast", forecast, retain=True)


def offered(folder):
    return run("pick", "--duration", "1m", "--json", "--data-dir", folder, status=None).stdout


def test_a_live_backup_restores_over_its_folder_and_into_an_empty_one(tmp_path):
    folder, file = tmp_path / "collector", tmp_path / "fleet.backup"
    flags = ["--require-login", "--mqtt-port", free_port(), "--http-port", 0]
    with Process("collector", *flags, data_dir=folder) as collector:
        assert collector.url
        stays, revoked, erased, leaves = tokens = [enroll(folder, "host", "default") for _ in range(4)]
        for token in tokens:
            announce(token)
            collector.lists(token.host)
        collector.until(lambda: leaves.host in run("export", "--data-dir", folder).stdout, "the commit")
        assert stays.host in offered(folder)
        run("backup", file, "--data-dir", folder)
        assert "stop it" in run("restore", file, "--data-dir", folder, status=1).stderr

        run("revoke", revoked.host, "--data-dir", folder)
        run("forget", erased.host, "--yes", "--data-dir", folder)
        assert clear_retained(leaves.access, "default", leaves.host, forget=True, confirm_within_s=30)
        later = enroll(folder, "host", "default")
        collector.stop()

        for path in folder.glob("collector-default.db*"):
            path.unlink()
        said = run("restore", file, "--data-dir", folder).stdout
        assert "erased since: 2" in said and "revoked: 1" in said and "Warning" not in said
        collector.start()
        assert collector.url
        announce(later)
        collector.lists(later.host)
        collector.until(lambda: stays.host in offered(folder), "its retained forecast")
        assert not {erased.host, leaves.host} & collector.hosts().keys()
        assert revoked.host not in offered(folder)
        with pytest.raises(Failure):
            announce(revoked)
        collector.stop()

        shutil.rmtree(folder)
        said = run("restore", file, "--data-dir", folder).stdout
        assert said.count("Warning") == 2 and "idlecast revoke NAME" in said and "idlecast forget HOST" in said
        assert enroll(folder, "host", "default").access.url == stays.access.url
        assert revoked.host in read_logins(folder).users
        collector.start()
        assert collector.hosts().keys() == {token.host for token in tokens}
        assert stays.host not in offered(folder)
        announce(stays)
        collector.until(lambda: stays.host in offered(folder), "its new forecast")


def test_the_agent_of_up_comes_back_with_its_identity_and_history(tmp_path):
    folder, moved, file = tmp_path / "old", tmp_path / "new", tmp_path / "up.backup"
    flags = ["--mqtt-port", 0, "--http-port", 0]
    with Process("up", *flags, data_dir=folder, script={}) as up:
        host = up.reports(lambda report: report.state == "idle").host
        up.until(lambda: time.time() > read_stored(folder)[0].born_s + 2, "some history")
        up.stop()
    run("backup", file, "--data-dir", folder)
    assert "Kept the agent's own history" in run("restore", file, "--data-dir", folder).stdout

    run("restore", file, "--data-dir", moved)
    assert read_identity(moved).host == host
    with Process("up", *flags, data_dir=moved, script={}) as up:
        up.reports(lambda report: report.state == "idle" and report.connection.waiting == 0 and not report.problems)
        exported = run("export", host, "--data-dir", moved).stdout
    assert "spell" in {json.loads(line)["kind"] for line in exported.splitlines()}
    history = read_stored(moved)[0]
    assert history.born_s == read_stored(folder)[0].born_s and OFF not in history.states

    run("forget", "--yes", "--data-dir", folder)
    said = run("restore", file, "--data-dir", folder).stdout
    assert "erased since: 1" in said and not list(folder.glob("agent.db*"))
