"""`idlecast restore`. The backup is unpacked, checked and edited in a subfolder, and only then moved into place."""

import io
import os
import shutil
import sqlite3
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import click

from idlecast.agent.storage.restoring import prepare_agent
from idlecast.cli.backup_checks import problem_of
from idlecast.cli.backup_contents import ANY_FLEET, MEMBER, data_files, roles_of
from idlecast.cli.folder_owner import as_owner, as_owner_if_theirs
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import (
    SYSTEM_DATA_DIRS,
    Role,
    agent_settings,
    collector_settings,
    default_settings_file,
    named_settings_file,
    user_data_dir,
)
from idlecast.collector.broker.logins import REVOKED_FILE
from idlecast.collector.broker.restoring import prepare_logins
from idlecast.collector.roster import ROSTER_LOCK
from idlecast.collector.storage.restoring import prepare_databases
from idlecast.collector.storage.schema import ERASED_FILE
from idlecast.runtime import tombstones
from idlecast.runtime.backup_file import Manifest, copy_member, read_manifest, unpack
from idlecast.runtime.database_errors import explain_error, explain_file_error
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.file_access import FileAccess, write_as_before
from idlecast.runtime.folders import Locked, exclusive, hand_to_folder_owner, prepare_folder
from idlecast.runtime.install_steps import make_parents
from idlecast.runtime.replacing import replace_files


def _hold_folder(stack: ExitStack, folder: Path, roles: list[Role]) -> None:
    """Keeps the services from starting, and makes `enroll`, `revoke`, `hold` and `forget HOST` wait."""
    for process in [*roles, *(["broker"] if "collector" in roles else [])]:
        try:
            stack.enter_context(exclusive(folder, process))
        except Locked:
            raise Failure(f"the {process} is running in {folder}; stop it, then restore again") from None
    if "collector" in roles:
        stack.enter_context(exclusive(folder, "enrolment", wait=True))
        stack.enter_context(exclusive(folder, ROSTER_LOCK, wait=True))
        for name in (REVOKED_FILE, ERASED_FILE):
            stack.enter_context(tombstones.locked(folder / name))


def _prepare_collector(folder: Path, staging: Path, taken: str) -> list[str]:
    # A folder that has served the fleet has its session, whatever has become of the database.
    sessions = list(staging.glob("collector-*.session"))
    continued = [session for session in sessions if _same_content(session, folder / session.name)]
    for session in sessions:
        if (folder / session.name).exists() and not problem_of(folder / session.name):
            session.unlink()  # the broker's queue belongs to the folder's own
    notes = prepare_databases(folder, staging) + prepare_logins(folder, staging, taken)
    if continued:
        notes.append(f"Revocations and erasures made in this folder stay. Repeat any made elsewhere after {taken}.")
    else:
        notes.append(
            f"Warning: this folder cannot tell what was erased after {taken}, so such hosts are back. Repeat "
            "`idlecast forget HOST` for each, also for volunteers who ran `idlecast forget` themselves. If the old "
            f"folder's {ERASED_FILE} and {REVOKED_FILE} survive, copy them here, give them to this folder's owner, "
            "and restore again."
        )
    return notes


def _same_content(one: Path, other: Path) -> bool:
    return other.is_file() and one.read_bytes() == other.read_bytes()


def _restore_data(file: BinaryIO, manifest: Manifest, folder: Path, taken: str) -> list[str]:
    """Returns what the user should know."""
    roles = roles_of(manifest.files)
    staging = folder / f"{roles[0]}.restoring"
    with ExitStack() as stack:
        _hold_folder(stack, folder, roles)
        shutil.rmtree(staging, ignore_errors=True)  # left by a restore that was killed
        stack.callback(shutil.rmtree, staging, ignore_errors=True)
        try:
            staging.mkdir(0o700)
            hand_to_folder_owner(staging)
            unpack(file, manifest, staging)
            for path in data_files(staging):
                if problem := problem_of(path):
                    raise InputError(f"{path.name} in {file.name} {problem}. Nothing was replaced; use another backup")
            notes = _prepare_collector(folder, staging, taken) if "collector" in roles else []
            notes += prepare_agent(folder, staging, taken) if "agent" in roles else []
            copies = [path.rename(f"{path}.restored") for path in list(staging.glob("*.toml"))]
            kept = replace_files([*data_files(staging), *copies], folder, f".replaced-{time.time_ns()}")
        except (OSError, sqlite3.Error) as error:
            raise Failure(f"cannot restore into {folder}{explain_file_error(error)}. Nothing was replaced") from None
    if kept:
        notes.append(
            f"What it replaced is kept there as *{kept[0].suffix}*. `idlecast forget HOST` does not reach those "
            "files: delete them once all is well."
        )
    return notes


def _restore_settings(file: BinaryIO, manifest: Manifest, role: Role, folder: Path, named: Path | None) -> list[str]:
    """A missing file is written where this folder's service reads it. One that differs is never overwritten."""
    member = f"{role}.toml"
    if member not in manifest.files:
        return []
    saved = io.BytesIO()
    copy_member(file, member, saved)  # not from the folder, where the service's user could have changed it
    copy = folder / f"{member}.restored"
    target = named or default_settings_file(role, folder)
    try:
        with as_owner_if_theirs(folder, target):
            if target.is_file() and target.read_bytes() == saved.getvalue():
                return []
            if target.exists():
                return [f"Kept the settings in {target}. The backup's differ, and are in {copy}."]
            if not named and folder not in (SYSTEM_DATA_DIRS[role], user_data_dir()):
                return [f"The backup's settings are in {copy}; give it to --config."]
            make_parents(target)
            write_as_before(target, saved.getvalue(), manifest.settings_access.get(member, FileAccess()), folder)
    except OSError as error:
        return [f"Cannot write {target} {explain_error(error)}. The backup's settings are in {copy}."]
    return [f"Restored the settings to {target}."]


def _check_not_planted(opened: BinaryIO, file: Path, folder: Path) -> None:
    """If the folder's owner could have made FILE a link, they must be able to read what it has led to."""
    with as_owner_if_theirs(folder, file), file.open("rb") as again:
        if not os.path.sameopenfile(opened.fileno(), again.fileno()):
            raise InputError(f"{file} was replaced while it was being read; restore again")


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@data_dir_option
@config_option
def restore(file: Path, data_dir: Path | None, config: Path | None) -> None:
    """Put the backup FILE into the data folder; stop its services first. Later revocations and erasures stay."""
    if not file.is_file():
        raise InputError(f"{file} is not a file; give one that `idlecast backup` wrote")
    named = named_settings_file(config)
    with file.open("rb") as opened:
        manifest = read_manifest(opened, MEMBER)
        roles = roles_of(manifest.files)
        if not roles:
            raise InputError(f"{file} holds no data; use another backup")
        load_settings = collector_settings if "collector" in roles else agent_settings
        readable = Path(os.devnull) if named and not named.exists() else named  # it may be among what was lost
        folder = prepare_folder(load_settings(readable, data_dir=data_dir, fleet=ANY_FLEET).data_dir)
        _check_not_planted(opened, file, folder)
        taken = f"{datetime.fromtimestamp(manifest.taken_at, UTC):%Y-%m-%d %H:%M:%S} UTC"
        with as_owner(folder):
            notes = _restore_data(opened, manifest, folder, taken)
        for role in roles:
            notes += _restore_settings(opened, manifest, role, folder, named)
    click.echo(f"Restored the backup of {taken} into {folder}.")
    for note in notes:
        click.echo(note)
