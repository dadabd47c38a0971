"""After each fault, the collector holds every record that the agent committed, exactly once."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.history import DAY, HOUR
from tests.support.brokers import Mosquitto
from tests.support.chaos import KILLS, UNLIMITED, hurried_agent, run_rounds, settle
from tests.support.machine import record_offline
from tests.support.processes import Process, collected_records, run

embedded_only = pytest.mark.parametrize("collector", ["embedded"], indirect=True)


def start_agent(folder, broker, **script):
    return Process("agent", "--broker", broker, data_dir=folder, script=script)


def with_past(folder, days):
    now_s = int(time.time())
    return record_offline(folder, synthetic_history("office", 1, now_s - days * DAY, now_s - HOUR))


def assert_all_collected(agent, collector, host, at_least):
    committed, collected = settle(agent, collector, host)
    assert collected == committed and len(committed) >= at_least


@pytest.mark.parametrize("broker_kind", ["embedded", "mosquitto"])
def test_kills_at_random_moments(tmp_path, broker_kind):
    outcome = run_rounds(tmp_path, broker_kind, rounds=3, seed=1, faults=KILLS, keepalive_s=4)
    assert len(outcome.faults) == 3 and outcome.most_lost_s <= 300
    assert not outcome.comebacks and not outcome.evictions
    assert outcome.collected == outcome.committed != []


def test_a_month_offline_and_the_broker_down_at_start(tmp_path):
    host, broker = with_past(tmp_path / "agent", 31), Mosquitto(tmp_path)
    with (
        start_agent(tmp_path / "agent", broker.access.url) as agent,
        Process("collector", "--broker", broker.access.url, "--http-port", 0, data_dir=tmp_path / "hub") as collector,
    ):
        assert agent.reports(lambda report: "cannot connect" in (report.connection.problem or "")).forecast
        collector.says("cannot connect")
        with broker:
            assert_all_collected(agent, collector, host, at_least=1000)
            collector.lists(host, state="idle")


def test_a_missing_ack_shows_in_status(tmp_path, mosquitto):
    with hurried_agent(tmp_path / "agent", mosquitto.access.url) as agent:
        assert agent.reports(lambda report: report.connection.unanswered).connection.connected


def test_a_collector_restored_from_an_old_backup_is_refilled(tmp_path, broker):
    folder, backup = tmp_path / "collector", tmp_path / "backup.db"
    flags = ["--broker", broker.access.url, "--http-port", 0]
    with (
        Process("collector", *flags, data_dir=folder, **UNLIMITED) as collector,
        hurried_agent(tmp_path / "agent", broker.access.url) as agent,
    ):
        host = agent.reports().host
        collector.until(lambda: collected_records(folder, host), "a first record")
        with (
            closing(sqlite3.connect(folder / "collector-default.db")) as live,
            closing(sqlite3.connect(backup)) as copy,
        ):
            live.backup(copy)
        backed_up = len(collected_records(folder, host))
        collector.until(lambda: len(collected_records(folder, host)) > backed_up + 3, "more records")
        collector.stop()
        shutil.copy(backup, folder / "collector-default.db")
        assert len(collected_records(folder, host)) <= backed_up
        collector.start()
        assert_all_collected(agent, collector, host, at_least=backed_up + 4)


@embedded_only
def test_corrupt_databases_are_set_aside_never_deleted(tmp_path, collector):
    host = with_past(tmp_path / "agent", 2)
    collector.until(lambda: collector.url, "its start")
    collector.stop()
    damaged = {}
    for path in (tmp_path / "agent/agent.db", collector.data_dir / "collector-default.db"):
        damaged[path] = path.read_bytes()[:8192] + b"\xff" * 30000
        path.write_bytes(damaged[path])
    collector.start()
    with start_agent(tmp_path / "agent", collector.broker) as agent:
        collector.lists(host, state="idle")
        for process, (path, content) in zip((agent, collector), damaged.items(), strict=True):
            aside = process.says(r"is corrupt .* kept as (\S+)")[1]
            assert path.with_name(aside).read_bytes() == content


@pytest.mark.parametrize(("role", "file"), [("agent", "agent.db"), ("collector", "collector-default.db")])
def test_a_newer_database_is_refused_untouched(tmp_path, mosquitto, role, file):
    with closing(sqlite3.connect(tmp_path / file)) as database:
        database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE later (x); PRAGMA user_version = 999")
    before = (tmp_path / file).read_bytes()
    refused = run(role, "--broker", mosquitto.access.url, "--data-dir", tmp_path, status=1, http_port=0)
    assert "newer idlecast" in refused.stderr and len(refused.stderr.splitlines()) == 1
    assert [path.read_bytes() for path in tmp_path.glob(f"{file}*")] == [before]


@embedded_only
def test_a_clone_is_told_so_and_a_reset_fixes_it(tmp_path, collector):
    host = with_past(tmp_path / "original", 2)
    shutil.copytree(tmp_path / "original", tmp_path / "copy")
    with (
        start_agent(tmp_path / "original", collector.broker) as original,
        start_agent(tmp_path / "copy", collector.broker, load=90) as copy,
    ):
        for twin in (original, copy):
            twin.reports(lambda report: report.connection.cloned)
            twin.says("reset-identity")
            assert twin.output.count("connection was lost") == 0  # they do not knock each other off
        copy.stop()
        run("reset-identity", "--data-dir", copy.data_dir)
        copy.start()
        renamed = copy.reports().host
        assert renamed != host
        assert_all_collected(copy, collector, renamed, at_least=40)
        collector.stop()  # which spares the wait for the verdict to lapse
        original.stop()
    collector.start()
    with start_agent(tmp_path / "original", collector.broker) as original:
        assert_all_collected(original, collector, host, at_least=40)


@embedded_only
def test_hosts_whose_clocks_are_hours_wrong_are_offered_on_time(tmp_path, collector):
    for error_s in (-5 * HOUR, 5 * HOUR):
        with start_agent(tmp_path / f"agent{error_s}", collector.broker, clock_error_s=error_s) as agent:
            report = agent.reports(lambda report: report.forecast and report.forecast.clock_offset_s)
            assert report.connection.clock_offset_s == pytest.approx(-error_s, abs=25)
            collector.lists(report.host, state="idle")
            assert collector.hosts()[report.host]["issued_at"] == pytest.approx(time.time(), abs=120)
            agent.rewrite(clock_error_s=error_s, load=90)
            collector.lists(report.host, state="busy")
            assert_all_collected(agent, collector, report.host, at_least=1)
            assert "time synchronisation" in run("doctor", "--data-dir", agent.data_dir, status=1).stdout
