"""The backup file: a ZIP archive of plain files, led by a manifest that holds the format's version."""

import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec

from idlecast.runtime.errors import InputError
from idlecast.runtime.file_access import FileAccess
from idlecast.runtime.folders import create_private

FORMAT_VERSION = 1
_MANIFEST = "idlecast-backup.json"
_FIRST_NAME_AT = 30  # in a ZIP file, the first member's name follows a header of this many bytes
_LARGEST_MANIFEST_BYTES = 2**20
_YEAR_9999_S = 253_370_764_800
# What `zipfile` raises for damaged headers, besides OSError.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OverflowError)


class _Version(msgspec.Struct):
    format_version: int


class Manifest(_Version):
    taken_at: Annotated[int, msgspec.Meta(ge=0, le=_YEAR_9999_S)]
    files: list[str]
    settings_access: dict[str, FileAccess] = {}


def looks_like_backup(file: BinaryIO) -> bool:
    """True of a truncated one too."""
    file.seek(_FIRST_NAME_AT)
    return file.read(len(_MANIFEST)) == _MANIFEST.encode()


def pack(files: Sequence[Path], taken_at: int, settings_access: dict[str, FileAccess], path: Path) -> None:
    """Makes a new file of mode 0600."""
    manifest = Manifest(FORMAT_VERSION, taken_at, [file.name for file in files], settings_access)
    create_private(path)
    with path.open("wb") as output:
        with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            archive.writestr(zipfile.ZipInfo(_MANIFEST), msgspec.json.encode(manifest))
            for file in files:
                archive.write(file, file.name)
        output.flush()
        os.fsync(output.fileno())


def _damaged(file: BinaryIO, cause: object) -> InputError:
    return InputError(f"{file.name} is damaged or cut short ({cause}); copy it again, or use another backup")


def read_manifest(file: BinaryIO, allowed_names: re.Pattern[str]) -> Manifest:
    if not looks_like_backup(file):
        raise InputError(f"{file.name} is not an idlecast backup; give a file that `idlecast backup` wrote")
    try:
        with zipfile.ZipFile(file) as archive, archive.open(_MANIFEST) as member:
            text = member.read(_LARGEST_MANIFEST_BYTES)
        version = msgspec.json.decode(text, type=_Version).format_version
        manifest = msgspec.json.decode(text, type=Manifest) if version <= FORMAT_VERSION else None
    except (*_DAMAGE, msgspec.DecodeError, OSError) as error:
        raise _damaged(file, error) from None
    if manifest is None:
        raise InputError(
            f"{file.name} was written by a newer idlecast (format {version}; this one knows {FORMAT_VERSION}); "
            "upgrade idlecast"
        )
    for name in manifest.files:
        if not allowed_names.fullmatch(name):
            raise InputError(f"{file.name} holds {name!r}, which is no file of idlecast's; use another backup")
    return manifest


def copy_member(file: BinaryIO, name: str, target: BinaryIO) -> None:
    """Reading it to its end checks its CRC."""
    try:
        with zipfile.ZipFile(file) as archive:
            member = archive.getinfo(name)
            if member.header_offset < 0 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(f"bad header for {name}")
            with archive.open(member) as source:
                shutil.copyfileobj(source, target)
    except _DAMAGE as error:
        raise _damaged(file, error) from None


def unpack(file: BinaryIO, manifest: Manifest, folder: Path) -> None:
    """Only the manifest's names are written, as plain private files."""
    for name in dict.fromkeys(manifest.files):
        create_private(folder / name)
        with (folder / name).open("wb") as target:
            copy_member(file, name, target)
