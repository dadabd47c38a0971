"""Damage reaches neither an earlier backup nor a data folder."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from idlecast.cli.backup_checks import problem_of
from idlecast.collector.broker.certificates import authority_pem, issue_server_certificate
from idlecast.runtime.errors import Failure, InputError
from tests.support.data_folders import Folder, repack

# Each checked file, with a sound file of another kind.
STAND_INS = {
    "broker-authority.pem": "broker-certificate.pem",
    "broker-logins.json": "identity.json",
    "broker.json": "broker-logins.json",
    "http-token": "broker-authority.pem",
    "collector.fleet": "broker.json",
    "collector-default.roster": "broker-logins.json",
    "collector-default.session": "broker.json",
    "collector-default.db": "agent.db",
    "identity.json": "broker-logins.json",
    "places.json": "identity.json",
    "agent.db": "collector-default.db",
}
STILL_VALID_WHEN_CUT = {"http-token", "collector.fleet", "collector-default.session"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    made = Folder(tmp_path_factory.mktemp("sound") / "data", "first-host")
    made.add_every_other_file()
    issue_server_certificate(made.path, ["localhost"], made.path / "broker-certificate.pem")
    return made


@pytest.fixture
def folder(original, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    made = Folder(tmp_path / "data")
    shutil.copytree(original.path, made.path, dirs_exist_ok=True)
    made.run("backup")
    return made


def damaged_versions(folder, name):
    sound = (folder.path / name).read_bytes()
    cut = [] if name in STILL_VALID_WHEN_CUT else [sound[: len(sound) // 2], sound[:-40]]
    return [b"", sound.replace(b"s", b"\xff") + b"\xff", (folder.path / STAND_INS[name]).read_bytes(), *cut]


@pytest.mark.parametrize("name", STAND_INS)
def test_a_damaged_file_is_neither_backed_up_nor_restored(folder, name):
    before, good_backup = folder.contents(), folder.file.read_bytes()
    for damaged in damaged_versions(folder, name):
        (folder.path / name).write_bytes(damaged)
        with pytest.raises(Failure, match=f"{name} is (damaged|corrupt)"):
            folder.run("backup")
        assert folder.file.read_bytes() == good_backup
        (folder.path / name).write_bytes(before[name])

        repack(folder.file, {name: damaged})
        with pytest.raises(InputError, match=f"{name} in .* is (damaged|corrupt)"):
            folder.run("restore")
        assert folder.contents() == before
        folder.file.write_bytes(good_backup)


@pytest.mark.parametrize("name", STAND_INS)
def test_a_restore_mends_a_damaged_file(folder, name):
    for damaged in damaged_versions(folder, name)[:3]:
        (folder.path / name).write_bytes(damaged)
        folder.run("restore")
        assert problem_of(folder.path / name) is None


@pytest.mark.parametrize("name", ["broker-authority.pem", "broker-logins.json", "collector-default.db"])
def test_a_folder_that_has_lost_a_file_does_not_replace_the_backup_that_holds_it(folder, name):
    good_backup = folder.file.read_bytes()
    (folder.path / name).unlink()
    with pytest.raises(Failure, match=f"{name} is missing"):
        folder.run("backup")
    assert folder.file.read_bytes() == good_backup


def test_a_database_that_lacks_a_table_is_corrupt(folder):
    with closing(sqlite3.connect(folder.path / "collector-default.db")) as connection:
        connection.execute("DROP TABLE audits")
    with pytest.raises(Failure, match="its table audits is missing"):
        folder.run("backup")


def test_an_authority_with_a_changed_character_or_another_key_is_damaged(original, tmp_path):
    lines = (original.path / "broker-authority.pem").read_text().splitlines(keepends=True)
    authority_pem(tmp_path)
    path = tmp_path / "broker-authority.pem"
    other_key = path.read_text().partition("-----BEGIN CERTIFICATE")[0]
    versions = [other_key + authority_pem(original.path)]
    for number, line in enumerate(lines):
        if len(line) > 60:  # a full line of base64, in the key or in the certificate
            changed = line[:50] + ("A" if line[50] != "A" else "B") + line[51:]
            versions.append("".join([*lines[:number], changed, *lines[number + 1 :]]))
    assert len(versions) > 8
    for version in versions:
        path.write_text(version)
        assert problem_of(path) == "is damaged"
