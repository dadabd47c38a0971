"""What root does in a service's folder, the service's user could have done too."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from idlecast.agent.settings import AgentSettings
from idlecast.cli import folder_owner
from idlecast.cli.commands.agent import claimed_identity
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import exclusive
from tests.support.data_folders import Folder, repack
from tests.support.processes import environment, run

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act for another user")
SERVICE = 4321
TRACE = "host,time,state\npc,2026-01-05T09:00:00Z,busy\npc,2026-01-05T17:00:00Z,idle\npc,2026-01-06T09:00:00Z,busy\n"
LINKS = {"symbolic": Path.symlink_to, "hard": Path.hardlink_to}

# Prints each command's exit status, and each use of a name in the folder that was made as root.
WATCHED_COMMANDS = """
import json, os, sys
from idlecast.cli.main import run_command

folder, commands = sys.argv[1], json.loads(sys.argv[2])
as_root = []

def watch(event, arguments):
    if event.startswith(("open", "os.", "shutil.", "sqlite3.connect", "subprocess.")) and os.geteuid() == 0:
        if f"{folder}/" in str(arguments):
            as_root.append([event, str(arguments)])

sys.addaudithook(watch)
statuses = []
for command in commands:
    try:
        statuses.append(run_command([*command, "--data-dir", folder]))
    except SystemExit as end:
        statuses.append(int(end.code))
print(json.dumps([statuses, as_root]))
"""


def hand_to_service(path):
    for each in (path, *path.iterdir()):
        os.chown(each, SERVICE, SERVICE)
        each.chmod(0o700 if each.is_dir() else 0o600)


@pytest.fixture
def folder(monkeypatch):
    """Beside it, `roots` is a copy that only root can read, and `private` has root's backup."""
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users
        top = Path(name)
        top.chmod(0o755)
        monkeypatch.setenv("XDG_CONFIG_HOME", str(top / "config"))
        made = Folder(top / "data", "first-host", "second-host")
        made.add_every_other_file()
        made.roots = shutil.copytree(made.path, top / "roots")
        for path in made.roots.iterdir():
            path.chmod(0o600)
        (top / "private").mkdir(0o700)
        made.file = top / "private/fleet.backup"
        (top / "private/trace.csv").write_text(TRACE)
        hand_to_service(made.path)
        made.run("backup")
        yield made


def commands_for(folder):
    """With the exit status of each. No agent or collector is running."""
    return [
        (["backup", str(folder.file)], 0),
        (["enroll", "--name", "render2"], 0),
        (["enroll", "--list"], 0),
        (["name", "render1", "--tag", "gpu"], 0),
        (["hold", "render1"], 0),
        (["release", "render1"], 0),
        (["revoke", "render1"], 0),
        (["export"], 0),
        (["export", "--collector"], 0),
        (["import", str(folder.file.with_name("trace.csv"))], 0),
        (["pause"], 0),
        (["resume"], 0),
        (["status"], 1),
        (["pick", "--duration", "1h"], 1),
        (["forget", "second-host", "--yes"], 0),
        (["restore", str(folder.file)], 0),
        (["reset-identity"], 0),
        (["forget", "--yes"], 0),
        (["doctor", "--broker", "mqtt://127.0.0.1:1"], 1),
    ]


def state_of(folder):
    return {path: (path.read_bytes(), path.stat().st_uid, path.stat().st_mode) for path in folder.iterdir()}


def test_no_command_uses_a_name_in_the_folder_as_root(folder):
    commands, expected = zip(*commands_for(folder), strict=True)
    script = [sys.executable, "-c", WATCHED_COMMANDS, folder.path, json.dumps(commands)]
    done = subprocess.run(script, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == [list(expected), []], done.stderr
    assert {path.lstat().st_uid for path in folder.path.rglob("*")} == {SERVICE}
    assert (folder.file.stat().st_uid, folder.file.stat().st_mode & 0o777) == (0, 0o600)


@pytest.mark.parametrize("kind", LINKS)
def test_a_link_is_named_and_refused(folder, kind):
    LINKS[kind](folder.path / "broker.revoked", folder.roots / "http-token")
    for command in [command for command, _ in commands_for(folder) if command[0] != "doctor"]:
        with pytest.raises(Failure, match=r"broker\.revoked is a link"):
            folder.command(*command)


def test_a_service_that_root_starts_by_hand_refuses_a_link_too(folder):
    (folder.path / "broker.revoked").symlink_to(folder.roots / "http-token")
    with pytest.raises(Failure, match="is a link"), claimed_identity(AgentSettings(data_dir=folder.path)):
        pass
    collector = run("collector", "--mqtt-port", 0, "--http-port", 0, "--data-dir", folder.path, status=1)
    assert "broker.revoked is a link" in collector.stderr


def test_a_copy_made_with_hard_links_does_no_harm(folder):
    shutil.copytree(folder.path, folder.path.with_name("snapshot"), copy_function=os.link)
    assert "Backed up" in folder.run("backup")


@pytest.mark.parametrize("kind", LINKS)
def test_a_link_that_appears_after_the_check_reaches_nothing_of_roots(folder, monkeypatch, kind):
    monkeypatch.setattr(folder_owner, "refuse_links", lambda folder: None)
    before, good_backup = state_of(folder.roots), folder.file.read_bytes()
    for name in ("http-token", "broker-authority.pem", "collector-default.db", "collector-default.db-wal"):
        link, target = folder.path / name, folder.roots / name.removesuffix("-wal")
        link.unlink(missing_ok=True)
        LINKS[kind](link, target)
        with pytest.raises(Failure):
            folder.run("backup")
        with suppress(Failure):
            folder.run("restore")
        assert (state_of(folder.roots), folder.file.read_bytes()) == (before, good_backup)
        link.unlink(missing_ok=True)
        folder.run("restore")
    assert (os.geteuid(), os.getegid()) == (0, os.getgid())


def test_a_hard_link_in_place_of_a_lock_is_not_handed_over(folder):
    """`collector` and `agent` keep root's rights."""
    (folder.path / "agent.lock").hardlink_to(folder.roots / "http-token")
    with exclusive(folder.path, "agent"):
        assert (folder.roots / "http-token").stat().st_uid == 0


def test_a_backups_own_name_may_be_a_link_too(folder, monkeypatch):
    monkeypatch.setattr(folder_owner, "refuse_links", lambda folder: None)
    roots_backup, good_backup = folder.file, folder.file.read_bytes()
    folder.file = folder.path / "nightly"
    folder.file.symlink_to(roots_backup)
    for command in ("backup", "restore"):
        with pytest.raises(PermissionError):
            folder.run(command)
    assert roots_backup.read_bytes() == good_backup


def test_a_folder_that_its_owner_cannot_reach_by_this_path_still_works(folder):
    """As a container's volume."""
    folder.path.parent.chmod(0o700)
    assert "so this runs as root" in folder.run("restore")
    assert {path.stat().st_uid for path in folder.path.iterdir()} == {SERVICE}


def test_the_owner_cannot_keep_root_in_place_by_closing_the_way(folder):
    os.chown(folder.path.parent, SERVICE, SERVICE)
    folder.path.parent.chmod(0)
    with pytest.raises(PermissionError), folder_owner.as_owner(folder.path):
        pass
    assert os.geteuid() == 0


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((0, 0, 0o644), (0, 0, 0o644)),
        ((0, 0, 0o600), (0, 0, 0o600)),
        ((SERVICE, SERVICE, 0o600), (SERVICE + 1, SERVICE + 1, 0o600)),
        ((0, SERVICE, 0o640), (0, SERVICE + 1, 0o640)),
        ((0, 77, 0o640), (0, 0, 0o600)),
        (None, (SERVICE + 1, SERVICE + 1, 0o600)),
    ],
    ids=["public", "root's", "the service's", "its group's", "another group's", "not recorded"],
)
def test_settings_return_to_the_same_readers_where_the_service_has_another_id(folder, before, after):
    config = folder.path.with_name("fleet.toml")
    config.write_text('proxy = "http://someone:secret@127.0.0.1:1"')
    if before:
        os.chown(config, *before[:2])
        config.chmod(before[2])
    folder.run("backup", "--config", config)
    if not before:
        repack(folder.file, settings_access={})
    config.unlink()
    folder.path = folder.path.with_name("moved")
    folder.path.mkdir()
    os.chown(folder.path, SERVICE + 1, SERVICE + 1)
    folder.run("restore", "--config", config)
    assert (config.stat().st_uid, config.stat().st_gid, config.stat().st_mode & 0o777) == after
    assert {path.stat().st_mode & 0o777 for path in folder.path.iterdir()} == {0o600}
