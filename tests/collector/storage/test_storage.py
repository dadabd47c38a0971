"""Restarts, erasure, and a database that is full, corrupt or too new."""

import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from idlecast.collector.storage.export_and_erasure import export_records, forget_host
from idlecast.collector.storage.schema import database_path
from idlecast.protocol.messages import Hour
from idlecast.runtime.errors import Failure
from tests.collector.support import NOW, batch, spells, status, stored_spells
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until

SECRET = "private-host"


def fill(bench, host=SECRET):
    records = [*spells(100), Hour(NOW - 7200, 0, 3600, 1, 1, 3600, 2)]
    bench.send(status("online", host), sample_forecast(host, NOW, label=f"label of {host}"))
    bench.answer(batch(records, host=host))


def files_that_name(bench, text):
    return [path.name for path in bench.settings.data_dir.iterdir() if text.encode() in path.read_bytes()]


def test_a_restart_keeps_every_standing(bench):
    bench.send(*(sample_forecast(host, NOW) for host in ("idle", "lost", "paused", "cleared")))
    bench.send(status("lost", "lost"), status("paused", "paused"))
    bench.answer(batch(spells(1), host="cleared"))
    bench.ingest.receive("idlecast/v1/default/paused/forecast", b"")
    bench.ingest.receive("idlecast/v1/default/cleared/status", b"")
    for _ in range(2):
        assert {host: bench.condition(host) for host in bench.view.rows} == {h: h for h in ("idle", "lost", "paused")}
        assert (bench.view.issued_at("paused"), bench.view.issued_at("lost"), bench.refused()) == (0, NOW, {})
        bench.restart()
    assert len(stored_spells(bench.settings, "cleared")) == 1


def test_export_gives_every_kind_of_record(bench):
    fill(bench)
    fill(bench, "other")
    own = list(export_records(bench.settings, SECRET))
    assert {record["kind"] for record in own} == {"host", "forecast", "stream", "spell", "hour", "promise"}
    assert {record["host"] for record in own} == {SECRET}
    assert len(list(export_records(bench.settings, None))) == 2 * len(own)
    assert list(export_records(replace(bench.settings, fleet="none"), None)) == []


@pytest.mark.parametrize("asked_by", ["host", "operator"])
def test_forgetting_leaves_no_byte_of_the_host(bench, asked_by):
    fill(bench)
    fill(bench, "other")
    assert files_that_name(bench, SECRET)
    if asked_by == "host":
        bench.send(batch(spells(3, NOW), 102, SECRET))
        assert bench.answer(status("stopped", SECRET, forget=True)).forgotten
    else:
        assert forget_host(bench.settings, SECRET)
    wait_until(lambda: bench.condition(SECRET) is None)
    bench.ingest.receive(f"idlecast/v1/default/{SECRET}/status", b"")
    bench.flush()
    assert not forget_host(bench.settings, SECRET)
    assert (bench.condition("other"), len(stored_spells(bench.settings, "other"))) == ("idle", 100)
    assert files_that_name(bench, SECRET) == []


def test_a_full_disk_stops_acks_but_not_the_view_and_loses_nothing(bench, caplog):
    records = spells(200, NOW)
    fill(bench)
    bench.writer.close()
    bench.open(before_start=lambda connection: connection.execute("PRAGMA max_page_count = 1"))
    bench.acks.clear()
    bench.send(batch(records), *(sample_forecast(f"new-{number}", NOW) for number in range(20)))
    wait_until(lambda: bench.writer.failures >= 2)
    assert (bench.acks, bench.condition("new-0"), bench.writer.alive()) == ([], "idle", True)
    assert ["free some disk space" in record.getMessage() for record in caplog.records] == [True]

    bench.connection.execute("PRAGMA max_page_count = 1000000")
    assert bench.answer(batch(records)).upto == 200
    assert (stored_spells(bench.settings), bench.writer.problem) == (records, None)
    bench.restart()
    assert bench.condition("new-19") == "idle"


def damage(path):
    with path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xa5" * (path.stat().st_size - 4096))
    return path.read_bytes()


def test_a_corrupt_database_is_set_aside_at_the_start(bench, caplog):
    fill(bench)
    bench.writer.close()
    damaged = damage(database_path(bench.settings))
    bench.open()
    assert [path.read_bytes() for path in bench.settings.data_dir.glob("*.corrupt-*[0-9]")] == [damaged]
    assert "is corrupt" in caplog.text
    assert bench.answer(batch([], 102, SECRET)).upto == 0


def test_corruption_that_shows_later_is_set_aside_too_and_hosts_are_asked_again(bench):
    fill(bench)
    bench.restart()
    bench.flush()
    damage(database_path(bench.settings))
    with pytest.raises(Failure, match="cannot be read"), bench.writer.reading() as reader:
        reader.spells(SECRET)
    assert [ack.host for ack in wait_until(lambda: bench.ingest.next_requests(9))] == [SECRET]
    assert len(list(bench.settings.data_dir.glob("*.corrupt-*[0-9]"))) == 1
    assert bench.answer(batch(spells(3), host=SECRET)).upto == 3


def test_a_newer_database_is_refused_untouched(bench):
    bench.writer.close()
    path = database_path(bench.settings)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 999")
    before = path.read_bytes()
    for attempt in (bench.open, lambda: forget_host(bench.settings, "a")):
        with pytest.raises(Failure, match="newer idlecast"):
            attempt()
    assert (path.read_bytes(), list(path.parent.glob(f"{path.name}*"))) == (before, [path])


def test_an_erasure_is_confirmed_only_once_it_is_on_record(bench):
    fill(bench)
    (obstacle := bench.settings.data_dir / "collector.erased").mkdir()
    bench.acks.clear()
    bench.send(status("stopped", SECRET, forget=True))
    wait_until(lambda: bench.writer.failures)
    assert bench.acks == [] and "disk space" not in bench.writer.problem
    obstacle.rmdir()
    wait_until(lambda: any(ack.forgotten for ack in bench.acks))
    assert obstacle.is_file() and files_that_name(bench, SECRET) == []
