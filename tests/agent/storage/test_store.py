"""SQLite's errors, locks and versions."""

import re
import sqlite3
import threading
from contextlib import closing

import pytest

from idlecast.agent.storage.store import AgentStore
from idlecast.runtime.database_errors import explain_error
from tests.support.machine import Machine, offline_agent
from tests.support.shared import ROOT

AFTER_SQLITE_3_34 = (
    r"ON CONFLICT\s+DO UPDATE|\bRETURNING\b|\bMATERIALIZED\b|DROP COLUMN|\bSTRICT\b|(RIGHT|FULL)( OUTER)? JOIN"
    r"|DISTINCT FROM|->>|\b(unixepoch|timediff|octet_length|concat_ws|string_agg|unhex)\(|table_list"
)


def test_no_sql_needs_more_than_the_sqlite_of_rhel_9():
    sources = [path for package in ("agent", "cli", "collector", "runtime") for path in (ROOT / package).rglob("*.py")]
    assert sources and [path for path in sources if re.search(AFTER_SQLITE_3_34, path.read_text())] == []


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("PRAGMA max_page_count = 1; INSERT INTO t VALUES (2, zeroblob(99999))", "free some disk space"),
        ("PRAGMA query_only = ON; DELETE FROM t", "read-only"),
        ("ATTACH '{folder}/locked.db' AS other; CREATE TABLE other.t (a)", "holds it locked"),
        ("ATTACH '{folder}/missing/a.db' AS other", "folder exists"),
        ("ATTACH '{folder}/text' AS other", "corrupt"),
        ("INSERT INTO t VALUES (1, 1)", "a bug"),
        ("SELEC", "a bug"),
    ],
)
def test_each_error_names_its_own_cause(tmp_path, script, words):
    (tmp_path / "text").write_text("no database " * 99)
    with (
        closing(sqlite3.connect(tmp_path / "locked.db")) as holder,
        closing(sqlite3.connect(tmp_path / "a.db", timeout=0)) as connection,
    ):
        holder.execute("BEGIN IMMEDIATE")
        connection.executescript("CREATE TABLE t (a PRIMARY KEY, b); INSERT INTO t VALUES (1, 1)")
        with pytest.raises(sqlite3.Error) as caught:
            connection.executescript(script.format(folder=tmp_path))
    advice = explain_error(caught.value)
    assert words in advice and ("disk space" in advice) == ("disk space" in words)


def test_the_agent_reports_the_true_cause(tmp_path):
    memory = offline_agent(tmp_path, Machine()).storage
    with closing(memory.store):
        memory.store.db.execute("PRAGMA query_only = ON")
        memory.save()
    assert "read-only" in memory.problem and "disk space" not in memory.problem


def test_pruning_waits_for_another_writer(tmp_path):
    with closing(AgentStore(tmp_path)) as store, closing(AgentStore(tmp_path)) as other:
        other.db.execute("BEGIN IMMEDIATE")
        other.put("written", 1)
        release = threading.Timer(0.3, other.db.conn.commit)
        release.start()
        try:
            store.prune(30)
            assert store.get("written", int, 0) == 1
        finally:
            release.join()
