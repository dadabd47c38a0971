"""`idlecast backup`."""

import os
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import click

from idlecast.cli.backup_checks import missing_files, problem_of
from idlecast.cli.backup_contents import ANY_FLEET, data_files, is_tombstones, roles_of
from idlecast.cli.folder_owner import as_owner, as_owner_if_theirs
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import agent_settings, collector_settings, default_settings_file, named_settings_file
from idlecast.runtime import tombstones
from idlecast.runtime.backup_file import looks_like_backup, pack
from idlecast.runtime.database_errors import explain_file_error
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.file_access import FileAccess, access_of
from idlecast.runtime.folders import write_private
from idlecast.runtime.replacing import sync_folder
from idlecast.runtime.snapshots import take_snapshot
from idlecast.runtime.system import USE_ADMINISTRATOR


def _check_replaceable(file: Path) -> None:
    if not file.exists():
        return
    if file.is_file():
        with file.open("rb") as earlier:
            if not earlier.read(1) or looks_like_backup(earlier):
                return
    raise InputError(f"{file} exists and is not an idlecast backup; choose another name")


def _copy_data(source: Path, copy: Path) -> None:
    """The copy is what is checked, as the running service may change the source."""
    if not source.is_file():
        raise Failure(f"{source} is not a file; keep your earlier backups, and restore one")
    if source.suffix == ".db":
        take_snapshot(source, copy, partial(as_owner, source.parent))
    else:
        with as_owner(source.parent), tombstones.locked(source) if is_tombstones(source) else nullcontext():
            content = source.read_bytes()
        write_private(copy, content, durable=False)
    if problem := problem_of(copy):
        raise Failure(f"{source} {problem}, so no backup was written; keep your earlier ones")


def _copy_settings(source: Path, copy: Path, folder: Path) -> FileAccess:
    with as_owner_if_theirs(folder, source), source.open("rb") as file:
        content = file.read()
        access = access_of(os.fstat(file.fileno()), folder)
    write_private(copy, content, durable=False)
    return access


def _write_backup(folder: Path, data: list[Path], settings: dict[str, Path], file: Path) -> None:
    taken_at = int(time.time())
    # Beside the result: it is then renamed in one step, and /tmp may be in memory.
    with tempfile.TemporaryDirectory(prefix=f".{file.name}.", dir=file.parent) as name:
        staging = Path(name)
        for source in data:
            _copy_data(source, staging / source.name)
        if missing := missing_files(staging):
            raise Failure(f"{folder / missing[0]} is missing, so no backup was written; keep your earlier ones")
        access = {member: _copy_settings(source, staging / member, folder) for member, source in settings.items()}
        members = [*(source.name for source in data), *settings]
        pack([staging / member for member in members], taken_at, access, staging / "draft")
        (staging / "draft").replace(file)
    sync_folder(file.parent)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@data_dir_option
@config_option
def backup(file: Path, data_dir: Path | None, config: Path | None) -> None:
    """Write all that the collector and the agent of a data folder keep to FILE. They may go on running."""
    folder = collector_settings(config, data_dir=data_dir, fleet=ANY_FLEET).data_dir
    if not data_files(folder):
        folder = agent_settings(config, data_dir=data_dir).data_dir
    data = data_files(folder)
    if not data:
        raise Failure(
            f"no collector or agent has run in {folder}; give --data-dir, or {USE_ADMINISTRATOR} for a service"
        )
    roles = roles_of([path.name for path in data])
    settings = {f"{role}.toml": named_settings_file(config) or default_settings_file(role, folder) for role in roles}
    settings = {member: path for member, path in settings.items() if path.is_file()}
    with as_owner_if_theirs(folder, file):
        _check_replaceable(file)
        try:
            _write_backup(folder, data, settings, file.resolve())
        except OSError as error:
            raise Failure(f"cannot back up {folder} to {file}{explain_file_error(error)}") from None
        size_mib = file.stat().st_size / 2**20
    click.echo(f"Backed up the {' and the '.join(roles)} of {folder} to {file} ({size_mib:.1f} MiB).")
    click.echo("It holds passwords and hosts' histories: keep it private.")
