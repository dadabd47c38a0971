"""What a restore keeps, and what it refuses."""

import errno
import os
import random
import shutil
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
from sqlite_utils import Database

from idlecast.agent.identity import new_identity, read_identity
from idlecast.agent.pause import Pause, current_pause, end_pause, set_pause
from idlecast.agent.storage.store import AgentStore, read_stored
from idlecast.agent.timeline import Timeline
from idlecast.agent.tracker import Tracker
from idlecast.collector.broker.embedded import BrokerState
from idlecast.collector.broker.enrolment import enroll, revoke
from idlecast.collector.broker.nats_config import Listener
from idlecast.collector.storage.export_and_erasure import export_records, forget_host
from idlecast.collector.storage.schema import MIGRATIONS
from idlecast.collector.storage.store import CollectorStore
from idlecast.runtime import tombstones
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.install_steps import Remove
from idlecast.systemd.installer import Service, uninstall_steps
from tests.collector.support import NOW, batch, spells
from tests.support.data_folders import Folder, repack
from tests.support.processes import IDLECAST, environment
from tests.support.waiting import wait_until


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.delenv("IDLECAST_CONFIG", raising=False)
    made = Folder(tmp_path / "data", "first-host", "second-host")
    made.run("backup")
    return made


def test_a_backup_is_private_and_overwrites_only_a_backup(folder):
    folder.run("backup")
    assert folder.file.stat().st_mode & 0o777 == 0o600
    assert sorted(path.name for path in folder.file.parent.iterdir()) == ["data", "fleet.backup"]
    folder.file = folder.path / "collector-default.db"
    with pytest.raises(InputError, match="not an idlecast backup"):
        folder.run("backup")


def test_an_erasure_outlives_a_corrupt_database_and_repeated_restores(folder):
    (folder.path / "collector-default.db").write_bytes(b"junk" * 999)
    good = folder.file.read_bytes()
    with pytest.raises(Failure, match="corrupt"):
        folder.run("backup")
    assert folder.file.read_bytes() == good
    with pytest.raises(Failure, match="corrupt"):
        forget_host(folder.settings, "first-host")
    for _ in range(2):
        folder.run("restore")
        assert b"first-host" not in folder.contents()["collector-default.db"] + folder.contents()["collector.erased"]
        assert folder.hosts() == {"second-host"}
    assert b"junk" * 999 in folder.contents().values()


def test_a_host_that_came_back_stays_until_it_is_erased_again(folder):
    forget_host(folder.settings, "first-host")
    folder.join("first-host")
    folder.run("backup")
    folder.run("restore")
    assert "first-host" in folder.hosts()
    forget_host(folder.settings, "first-host")
    folder.run("restore")
    assert "first-host" not in folder.hosts()


def test_a_folder_without_tombstones_keeps_revocations_and_names_hosts_that_return(folder):
    revoke(folder.path, "first-host")
    forget_host(folder.settings, "first-host")
    for name in ("broker.revoked", "collector.erased"):
        (folder.path / name).unlink()
    assert "lacked 1 of them (first-host)" in folder.run("restore")
    assert folder.logins() == {"second-host"}


@pytest.mark.parametrize("fate", ["damaged", "made again"])
def test_a_revocation_outlives_the_logins(folder, fate):
    revoke(folder.path, "first-host")
    (folder.path / "broker-logins.json").write_text("{" if fate == "damaged" else "{}")
    later = set()
    if fate == "made again":
        folder.start_broker()
        folder.join("later-host")
        later = {"later-host"}
    folder.run("restore")
    assert folder.logins() == {"second-host"} | later


def test_secrets_that_were_replaced_after_a_leak_do_not_return(folder):
    for name in ("broker-logins.json", "broker-authority.pem", "http-token"):
        (folder.path / name).unlink()
    secrets = folder.start_broker()
    folder.join("later-host")
    assert "backup's tokens do not work" in folder.run("restore")
    assert (folder.start_broker(), folder.logins()) == (secrets, {"later-host"})


def test_a_folder_that_was_only_started_takes_the_backups_secrets_and_later_backups(folder, tmp_path):
    standby = Folder(tmp_path / "standby")
    assert standby.run("restore").count("Warning") == 2
    assert (standby.start_broker(), standby.logins()) == (folder.start_broker(), folder.logins())
    revoke(folder.path, "first-host")
    folder.join("later-host")
    folder.run("backup")
    standby.run("restore")
    assert standby.logins() == {"second-host", "later-host"}


def test_another_agent_in_the_folder_is_left_alone_and_a_lost_history_returns(folder):
    new_identity(folder.path)
    with closing(AgentStore(folder.path)) as store:
        store.put("kept", 1)
    folder.run("backup")
    (folder.path / "agent.db").write_bytes(b"junk" * 999)
    folder.run("restore")
    with closing(AgentStore(folder.path)) as store:
        assert store.get("kept", int, 0) == 1
    other = new_identity(folder.path)
    assert "Left this folder's agent alone" in folder.run("restore")
    assert read_identity(folder.path) == other


def test_a_restored_agent_numbers_its_records_in_a_new_stream(folder):
    """The collector has acknowledged later records of the old one, and would drop new ones with the same numbers."""
    folder.add_every_other_file()
    with closing(AgentStore(folder.path)) as store:
        old_stream = store.stream()
        store.offer(3)
    folder.run("backup")
    (folder.path / "agent.db").unlink()
    folder.run("restore")
    with closing(AgentStore(folder.path)) as store:
        assert store.stream() != old_stream
        assert (store.offered(), store.last_number()) == (0, 3)


def observe_until(path, until_s):
    with closing(AgentStore(path)) as store:
        store.commit([], Tracker(timeline=Timeline(until_s, NOW, "idle")))


def observed_until_s(path):
    return read_stored(path)[0].end_s


@pytest.mark.parametrize("fate", ["an older copy", "started anew"])
def test_a_history_that_does_not_continue_the_backups_is_replaced(folder, fate):
    new_identity(folder.path)
    database = folder.path / "agent.db"
    observe_until(folder.path, NOW + 100)
    older_copy = database.read_bytes()
    observe_until(folder.path, NOW + 200)
    folder.run("backup")
    if fate == "an older copy":
        database.write_bytes(older_copy)
    else:
        database.unlink()
        observe_until(folder.path, NOW + 300)
    assert "Restored the agent's history" in folder.run("restore")
    assert observed_until_s(folder.path) == NOW + 200


def test_a_later_pause_stays(folder):
    new_identity(folder.path)
    end_pause(folder.path)
    folder.run("backup")
    set_pause(folder.path, Pause())
    folder.run("restore")
    assert current_pause(folder.path, NOW) == Pause()


def test_tokens_go_on_naming_the_brokers_later_address(folder):
    folder.add_every_other_file()
    folder.run("backup")
    moved = BrokerState(Listener(port=2, require_login=True), os.getpid(), 0)
    (folder.path / "broker.json").write_bytes(msgspec.json.encode(moved))
    folder.run("restore")
    assert enroll(folder.path, "host", "default").access.url == "mqtts://127.0.0.1:2"


def test_the_journal_of_a_killed_collector_never_meets_the_restored_database(folder):
    journal = folder.path / "collector-default.db-wal"
    with closing(CollectorStore(folder.path / "collector-default.db", repair=False)) as store:
        with store.transaction():
            store.put_batch(batch(spells(50), host="later-host"), NOW)
        unfolded = journal.read_bytes()
    journal.write_bytes(unfolded)
    folder.run("restore")
    assert not journal.exists()
    assert folder.hosts() == {"first-host", "second-host"}


def test_a_backup_waits_for_an_erasure_that_is_under_way(folder, monkeypatch):
    """Or it would hold the tombstone and the host, whom a restore then takes for one that has come back."""
    has_asked, locked = threading.Event(), tombstones.locked
    with ThreadPoolExecutor() as pool, tombstones.recording(folder.path / "collector.erased", ["default/first-host"]):
        monkeypatch.setattr(tombstones, "locked", lambda path: has_asked.set() or locked(path))
        backup = pool.submit(folder.run, "backup")
        wait_until(lambda: has_asked.is_set() or backup.done(), "the backup to reach the tombstones")
        with closing(CollectorStore(folder.path / "collector-default.db", repair=False)) as store, store.transaction():
            store.erase("first-host")
    assert "Backed up" in backup.result()
    folder.run("restore")
    assert folder.hosts() == {"second-host"}


def test_a_database_keeps_the_schema_of_its_backup(folder):
    """So the release that wrote it can open it again."""
    path = folder.path / "collector-default.db"
    path.unlink()
    with closing(Database(path)) as database:
        MIGRATIONS.apply(database, stop_before="add_audit")
        database.executescript(
            "PRAGMA user_version = 1; INSERT INTO hosts (host, seen_at) VALUES ('first-host', 1), ('second-host', 1)"
        )
    folder.run("backup")
    forget_host(folder.settings, "first-host")
    folder.run("restore")
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (1,)
        assert connection.execute("SELECT host FROM hosts").fetchall() == [("second-host",)]


def test_a_damaged_authority_that_may_have_replaced_a_leaked_one_is_left_to_the_operator(folder):
    (folder.path / "broker-logins.json").unlink()
    folder.start_broker()
    folder.join("later-host")
    (folder.path / "broker-authority.pem").write_text("damaged")
    before = folder.contents()
    with pytest.raises(Failure, match="logins were made after this backup"):
        folder.run("restore")
    assert folder.contents() == before


def test_settings_return_but_overwrite_nothing(folder, tmp_path):
    (config := tmp_path / "fleet.toml").write_text("retention_days = 9")
    folder.run("backup", "--config", config)
    config.unlink()
    folder.run("restore", "--config", config)
    assert config.read_text() == "retention_days = 9"
    config.write_text("retention_days = 8")
    assert "differ" in folder.run("restore", "--config", config)
    assert config.read_text() == "retention_days = 8"
    assert (folder.path / "collector.toml.restored").read_text() == "retention_days = 9"
    folder.run("restore")
    assert not (tmp_path / "config").exists()


def newer_database():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("PRAGMA user_version = 99")
        return connection.serialize()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-200]), "cut short"),
        (lambda file: file.write_text("host,time,state"), "not an idlecast backup"),
        (lambda file: repack(file, format_version=2, files=None), "newer idlecast"),
        (lambda file: repack(file, {"collector-default.db": newer_database()}), "newer idlecast"),
        (lambda file: repack(file, {"collector-default.db": b"junk" * 999}), "corrupt"),
        (lambda file: repack(file, {"../outside": b""}, files=["../outside"]), "no file of idlecast's"),
    ],
)
def test_a_bad_file_changes_nothing(folder, spoil, words):
    spoil(folder.file)
    before = folder.contents()
    with pytest.raises(InputError, match=words):
        folder.run("restore")
    assert folder.contents() == before and not (folder.path.parent / "outside").exists()


def test_a_changed_byte_is_refused_or_harmless(folder):
    good, refused = folder.file.read_bytes(), 0
    records = list(export_records(folder.settings))
    for at in [*random.Random(1).sample(range(len(good)), 60), *range(len(good) - 22, len(good))]:
        folder.file.write_bytes(good[:at] + bytes([good[at] ^ 0x55]) + good[at + 1 :])
        try:
            folder.run("restore")
        except InputError:
            refused += 1
        assert list(export_records(folder.settings)) == records
    assert refused > 40


def test_a_failure_half_way_is_undone(folder, monkeypatch):
    (folder.path / "broker-authority.pem").write_text("damaged")
    (folder.path / "http-token").unlink()
    folder.join("later-host")
    before, replace = folder.contents(), Path.replace

    def replace_all_but_the_database(source, target):
        if target == folder.path / "collector-default.db":
            raise OSError(errno.EIO, "Input/output error")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_all_but_the_database)
    with pytest.raises(Failure, match="Nothing was replaced"):
        folder.run("restore")
    assert folder.contents() == before


@pytest.mark.parametrize("command", ["backup small/b --data-dir data", "restore fleet.backup --data-dir small"])
def test_a_full_disk_is_named_and_nothing_is_left(folder, tmp_path, command):
    (tmp_path / "small").mkdir()
    mount = "mount -t tmpfs -o size=32k none small"
    shell = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*shell, mount], cwd=tmp_path, capture_output=True).returncode:
        assert not os.environ.get("CI"), "CI needs mount namespaces"
        pytest.skip("no mount namespace for a small disk")
    script = f'{mount}; "$@"; ls -A small | grep -v lock$'
    done = subprocess.run(
        [*shell, script, "sh", *IDLECAST, *command.split()], cwd=tmp_path, env=environment(), capture_output=True
    )
    assert b"free some disk space" in done.stderr and done.stdout == b""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can restore for another user")
def test_what_root_restores_belongs_to_the_service(folder):
    forget_host(folder.settings, "first-host")
    (folder.path / "broker-authority.pem").write_text("damaged")
    for path in (folder.path, *folder.path.iterdir()):
        os.chown(path, 4321, 4321)
        path.chmod(0o700 if path.is_dir() else 0o600)
    folder.run("restore")
    assert {(path.stat().st_uid, path.stat().st_mode & 0o777) for path in folder.path.iterdir()} == {(4321, 0o600)}


def test_purging_both_services_removes_all_that_a_restore_leaves(folder, tmp_path):
    (config := tmp_path / "fleet.toml").touch()
    new_identity(folder.path)
    AgentStore(folder.path).close()
    folder.run("backup", "--config", config)
    revoke(folder.path, "first-host")
    forget_host(folder.settings, "first-host")
    for name in ("identity.json", "agent.db", "http-token", "broker-logins.json"):
        (folder.path / name).write_text("damaged")
    folder.run("restore")
    services = [Service(role, True, folder.path, config, tmp_path) for role in ("agent", "collector")]
    steps = [step for service in services for step in uninstall_steps(service, None, purge=True)]
    assert set(folder.path.iterdir()) <= {step.path for step in steps if isinstance(step, Remove)}
